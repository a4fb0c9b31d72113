"""Choosing rows: alike in every format and for every reader, and while a long file is read."""

import csv
import io
import random
from datetime import date

import openpyxl
import pandas as pd
import pytest
from readers import counts, parameter, series

from jaxepi import load_model
from jaxepi.cli import commands
from jaxepi.errors import InputError, InputWarning
from jaxepi.files import Limit, formats, open_table, scan
from jaxepi.files.where import Where
from jaxepi.sweep.file import load_sweep

pytestmark = pytest.mark.filterwarnings("error::jaxepi.errors.InputWarning")

LONG = "day,Region,year,cases\n1,Upper Vale,2020,5\n1,Côte,2020,7\n2,upper vale,2020,6\n2,Côte,2021,lost\n"


@pytest.mark.parametrize("form", ["text", "utf-16", "cp1252", "xlsx", "parquet", "frame"])
def test_every_format_chooses_the_same_rows(form, saved, tmp_path):
    frame = pd.read_csv(io.StringIO(LONG)).astype({"Region": "category"})
    data = {"xlsx": tmp_path / "x.xlsx", "parquet": tmp_path / "x.parquet", "frame": frame}.get(form)
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in (["Region", "all"], [], list(frame), *frame.to_numpy().tolist()):
            book.active.append(row)
        book.save(data)
    elif form == "parquet":
        frame.to_parquet(data, row_group_size=3)
    elif data is None:
        data = saved(LONG.replace("\n", "\r\n"), "utf-8-sig" if form == "text" else form)
    assert series(data, where={"region": "UPPERVALE", "year": 2020}) == ([1, 2], [5, 6])
    assert counts(
        data, where={"region": ["côte", "Upper Vale"], "year": "2020", "day": 1}, time="day", repeated="sum"
    ) == {1: 12}
    with pytest.raises(InputError, match=r"(line \d|row 4), column 'cases': 'lost'"):
        series(data, where={"region": "Côte"}, time="day", column="cases")


@pytest.mark.parametrize(
    ("where", "said"),
    [
        (
            {"region": "Cote"},
            "The values there are 'Côte', 'Upper Vale' and 'upper vale'. Did you mean 'Côte'",
        ),
        ({"region": ["Côte", "Dale"]}, "no row has 'Dale' under 'Region'"),
        (
            {"region": "Upper Vale", "year": 2021},
            "in which 'Region' is 'Upper Vale' has '2021'.* are '2020'",
        ),
        ({"regio": "Côte"}, "no column 'regio'. Did you mean 'Region'"),
        ({"region": []}, "list is empty"),
        ({"region": {"not": "Côte"}}, "region: needs text"),
        ("region == 'Côte'", "where: needs the value to keep"),
    ],
)
def test_a_choice_of_nothing_says_what_there_is(saved, where, said):
    with pytest.raises(InputError, match=said):
        series(saved(LONG), where=where)


@pytest.mark.parametrize(
    ("cells", "wanted", "rows"),
    [
        (["01", "1", "1.0"], "01", [0]),
        (["01", "1", "1.0", "2"], 1, [0, 1, 2]),
        (["00_04", "05_09"], "0-4", [0]),
        (["north.", "North *", "northern", "north"], "north", [0, 1, 3]),
        (["TRUE", "FALSE"], False, [1]),
        (["NA", "", "NZ"], "NA", [0]),
        (["NA", "", "NZ"], "", [1]),
        (["01/02/2024", "02/01/2024", "13/01/2024"], date(2024, 1, 2), [1]),
    ],
)
def test_values_match_in_their_usual_spellings(saved, cells, wanted, rows):
    path = saved("n,key\n" + "".join(f"{row},{cell}\n" for row, cell in enumerate(cells)))
    assert open_table(path, where=Where({"key": wanted})).numbers("n") == rows


def test_rows_that_are_left_out_still_show_how_the_file_writes_numbers_and_dates(saved):
    path = saved("land\tdate\tx\nA\t01/02/2024\t1.250\nA\t01/03/2024\t2.500\nB\t13/02/2024\t1.000,5\n")
    assert series(path, where={"land": "A"}, origin="2024-02-01") == ([0, 29], [1250, 2500])


def test_a_label_that_stands_only_in_the_first_of_its_rows_warns(saved):
    with pytest.warns(InputWarning, match="empty cells below it"):
        series(saved("land,t,x\nA,1,5\n,2,6\nB,1,7\n,2,8\n"), where={"land": "A"})


def test_profiles_and_scenarios_choose_rows_too(saved):
    path = saved("product,age,loss\nA,0,0.1\nB,0,0.3\nA,5,0.2\nB,5,\n")
    assert parameter("x", table=path, where={"product": "a"})["values"] == [0.1, 0.2]
    assert parameter("x", table=path, repeated="mean")["values"] == [0.2, 0.2]
    with pytest.raises(InputError, match=r'same age as line 2.*where = { product = "A" }'):
        parameter("x", table=path, missing=0)
    path = saved("year,beta\n2020,0.5\n2021,0.6\n2021,0.7\n")
    sweep = load_sweep({"model": load_model("vaccine_age"), "table": {"path": path, "where": {"year": 2021}}})
    assert sweep.design.table.to_dict()["columns"] == {"year": ["2021", "2021"], "beta": [0.6, 0.7]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("separator", [",", ";"])
def test_a_file_read_in_blocks_gives_the_rows_and_lines_of_pythons_csv(
    saved, monkeypatch, encoding, separator
):
    rng, text = random.Random(0), io.StringIO()
    writer = csv.writer(text, delimiter=separator)
    writer.writerows([["A title"], [], ["n", "place", "note"]])
    for number in range(3000):
        note = rng.choices(["", 'a "b", c; d', "two\nlines"], [300, 100, 1])[0]
        writer.writerow(
            [number, rng.choice(["Nîmes", " nîmes", "Isle, The", "Vale"]), note][: 2 + (rng.random() > 0.002)]
        )
        text.write(rng.choices(["", "\r\n", "# a remark\r\n"], [500, 1, 1])[0])
    reader, expected, line = csv.reader(io.StringIO(text.getvalue()), delimiter=separator), [], 1
    for cells in reader:
        if cells[1:2] and cells[1].strip().lower() in ("nîmes", "isle, the"):
            expected.append((f"line {line}", cells[0]))
        line = reader.line_num + 1
    monkeypatch.setattr(scan, "BLOCK", 1000)
    table = open_table(saved(text.getvalue(), encoding), where=Where({"place": ["Nîmes", "Isle, The"]}))
    assert list(zip(map(table.place, range(table.rows)), table.texts("n"), strict=True)) == expected


def test_limits_are_on_the_chosen_rows_and_a_far_fault_names_its_line(saved, monkeypatch):
    monkeypatch.setattr(scan, "BLOCK", 1000)
    monkeypatch.setattr(formats, "MAX_TEXT_BYTES", 5000)
    rows = "n,kind\n" + "1,other\n" * 2000 + "2,mine\n"
    assert open_table(saved(rows), limit=Limit(rows=5), where=Where({"kind": "mine"})).numbers("n") == [2]
    with pytest.raises(InputError, match="more than 5 rows"):
        open_table(saved(rows), limit=Limit(rows=5), where=Where({"kind": "other"}))
    with pytest.raises(InputError, match="with `where`"):
        open_table(saved(rows))
    with pytest.raises(InputError, match="line 2003: a quote"):
        open_table(saved(rows + '3,"mine\n4,mine\n'), where=Where({"kind": "mine"}))


def test_show_says_what_was_taken_and_what_was_left(saved, tmp_path, capsys):
    saved(LONG)
    (tmp_path / "model.toml").write_text(
        'compartments = ["I"]\ninfected = ["I"]\nflows = [{ from = "I", rate = "x" }]\n'
        'parameters.x = { series = "rows.csv", time = "day", column = "cases", where = { region = "upper vale" } }'
    )
    commands.show(str(tmp_path / "model.toml"))
    said = capsys.readouterr().out
    assert "2 of 4 rows are taken, where 'Region' is 'upper vale'. That leaves out 2" in said
    assert "x is read from 'cases', by the time in 'day'. 1 column is left out: 'year'" in said
