"""Indexed parameters from files. Every matrix is asymmetric, so that one which is turned or shifted shows."""

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxepi import InputError, Model
from jaxepi.errors import InputWarning

NAMED = ["young", "mid", "late"]
BANDS = ["0-4", "5-17", "18+"]
MATRIX = [[7.5, 2, 0.25], [1.5, 6, 3], [0.5, 4, 2.5]]
BARE = "7.5,2,0.25\n1.5,6,3\n0.5,4,2.5\n"


@pytest.fixture
def read(tmp_path):
    def read(text, labels=NAMED, key="x[age, age]", **options):
        if text is not None:
            (tmp_path / "x.csv").write_text(text, encoding="utf-8")
        strata = {"age": labels, "site": ["hill", "port"]}
        model = Model(["I"], ["I"], [{"from": "I", "rate": 1}], strata=strata)
        return model.with_parameters({key: {"table": "x.csv", **options}}, tmp_path).parameters[key]

    return read


def pairs(labels, header="", order=(0, 1, 2)):
    rows = [(labels[i], labels[j], MATRIX[i][j]) for j in (2, 0, 1) for i in (1, 2, 0)]
    return header + "".join(",".join(str(row[at]) for at in order) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        (BARE, NAMED),
        (BARE, 3),
        (BARE.replace(",", " "), 3),
        (BARE.replace(",", ";").replace(".", ","), 3),
        ("Contacts a day\n\n" + BARE + "Source: a survey\n", 3),
        ("V1,V2,V3\n" + BARE, NAMED),
        ("0,1,2\n" + BARE, 3),
        (",0,1,2\n0,7.5,2,0.25\n1,1.5,6,3\n2,0.5,4,2.5\n", 3),
        ("1,7.5,2,0.25\n2,1.5,6,3\n3,0.5,4,2.5\n", NAMED),
        ("age,LATE,Young,mid\nMid,3,1.5,6\nlate,2.5,0.5,4\nyoung,0.25,7.5,2\n", NAMED),
        ("late,young,mid\n2.5,0.5,4\n0.25,7.5,2\n3,1.5,6\n", NAMED),
        ("late,young,mid,age\n3,1.5,6,mid\n2.5,0.5,4,late\n0.25,7.5,2,young\n", NAMED),
        ("age,late,young,mid,note\nmid,3,1.5,6,a guess\nlate,2.5,0.5,4,\nyoung,0.25,7.5,2,sure\n", NAMED),
        ("late young mid\nmid 3 1.5 6\nlate 2.5 0.5 4\nyoung 0.25 7.5 2\n", NAMED),
        ('"","18+","[0,5)","[5,18)"\n"[5,18)",3,1.5,6\n"18+",2.5,0.5,4\n"[0,5)",0.25,7.5,2\n', BANDS),
        (
            ",18 and over,00_04,5 to 17\n5–17,3,1.5,6\n18+,2.5,0.5,4\n0-4,0.25,7.5,2\n",
            ["[0,5)", "[5,18)", "18+"],
        ),
        ("age,18,0,5\n5.0,3,1.5,6\n18.0,2.5,0.5,4\n0.0,0.25,7.5,2\n", [0, 5, 18]),
        (",3,1,2\n2,3,1.5,6\n3,2.5,0.5,4\n1,0.25,7.5,2\n", 3),
        (pairs(NAMED), NAMED),
        (pairs(NAMED, "from,to,value\n"), NAMED),
        (pairs(NAMED, "value,to,from\n", (2, 1, 0)), NAMED),
        (pairs(BANDS, "contact.age.group,age.group,contacts\n", (1, 0, 2)), BANDS),
        (pairs(BANDS, "infector,infectee,rate\n", (1, 0, 2)), BANDS),
        (pairs([1, 2, 3]), 3),
        (pairs([0, 1, 2], "i,j,x\n"), 3),
        (pairs([0, 5, 18], "age_to,age_from,x\n", (1, 0, 2)), [0, 5, 18]),
    ],
)
def test_a_matrix_is_read_in_every_form(read, text, labels):
    assert read(text, labels) == MATRIX


@pytest.mark.parametrize(
    ("text", "labels", "options"),
    [
        ("30\n50\n20\n", NAMED, {}),
        ("Town hall\npeople\n30\n50\n20\n", NAMED, {}),
        ("30,50,20\n", 3, {}),
        ("late,young,mid\n20,30,50\n", NAMED, {}),
        ("0.000,30\n1.000,50\n2.000,20\n", 3, {}),
        (",0\n0,30\n1,50\n2,20\n", NAMED, {}),
        ("late,20\nyoung,30\nmid,50\n", NAMED, {}),
        (",age,people\n1,3,20\n2,1,30\n3,2,50\n", 3, {}),
        (",from,people\n1,18,20\n2,0,30\n3,5,50\n", [0, 5, 18], {}),
        ("land,band,x,area\nUK,18+,20,1\nUK,0-4,30,1\nUK,5-17,50,1\n", BANDS, {}),
        ("band,2020,2021\nlate,1,20\nyoung,2,30\nmid,3,50\n", NAMED, {"column": 2021}),
        ("area,people\n7,30\n9,50\n8,20\n", NAMED, {"column": "People"}),
        ("band,share (%)\nlate,2000\nyoung,3000\nmid,5000\n", NAMED, {}),
        ("band,people\nlate,20\nyoung,30\n", NAMED, {"missing": 50}),
    ],
)
def test_a_column_is_read_in_every_form(read, text, labels, options):
    assert read(text, labels, "x[age]", **options) == [30, 50, 20]


@pytest.mark.parametrize(
    "text",
    [
        "1,5\n3,4\n9,6\n",
        ",port,hill\nlate,6,9\nyoung,5,1\nmid,4,3\n",
        ",late,young,mid\nport,6,5,4\nhill,9,1,3\n",
        "where,who,n\nport,late,6\nport,young,5\nport,mid,4\nhill,late,9\nhill,young,1\nhill,mid,3\n",
    ],
)
def test_two_strata_are_told_apart_by_their_labels(read, text):
    assert read(text, key="x[age, site]") == [[1, 5], [3, 4], [9, 6]]


def test_workbooks_and_parquet(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    sheet = book.create_sheet("All places")
    for row in (["Contacts"], [], *([None, *row] for row in MATRIX)):
        sheet.append(row)
    book.save(tmp_path / "x.xlsx")
    assert read(None, table="x.xlsx", sheet="all places") == MATRIX
    pq.write_table(pa.table(dict(zip(NAMED, np.transpose(MATRIX), strict=True))), tmp_path / "x.parquet")
    assert read(None, table="x.parquet") == MATRIX


@pytest.mark.parametrize(
    ("text", "key", "message"),
    [
        ("7,2\n1,6\n", "x[age, age]", "needs 3 rows .* of 3 values .* 2 of 2"),
        (BARE + "1,1,1\n", "x[age, age]", "4 of 3"),
        ("9,7,2,1\n9,1,6,3\n9,1,4,2\n", "x[age, age]", "3 of 4"),
        (",1,2\n1,7,2\n2,1,6\n", "x[age, age]", "numbers 2 groups"),
        ("1,5,7\n3,4,8\n", "x[age, site]", "2 of 3"),
        (BARE.replace("6", "-6"), "x[age, age]", "line 2, column '#2': -6 is negative"),
        (BARE.replace("6", ""), "x[age, age]", "line 2, column '#2': the cell has no number"),
        (BARE.replace("7.5", "7.S"), "x[age, age]", "line 1, column '#1'"),
        ("young,mid,lat\n" + BARE, "x[age, age]", "line 1, column 3: 'lat' .* mean 'late'"),
        ("young,mid,late,old\n7,2,1,1\n1,6,3,1\n1,4,2,1\n", "x[age, age]", "column 4: 'old'"),
        ("young,mid,late,age\n1,6,3,mid\n7,2,1,yong\n1,4,2,late\n", "x[age, age]", "'age'"),
        ("young,mid,Mid\n" + BARE, "x[age, age]", "line 1, column 3: .* twice"),
        (",young,mid\nyoung,1,2\nmid,3,4\n", "x[age, age]", "no column for 'late'"),
        ("mid,1,6,3\nyoung,7,2,1\nlate,1,4,2\n", "x[age, age]", "columns have no labels"),
        (pairs(NAMED) + "mid,late,1\n", "x[age, age]", "line 10 is for 'mid' and 'late', as line 1"),
        (pairs(NAMED).partition("\n")[2], "x[age, age]", "no row for 'mid' and 'late'"),
        ("people\n1\n2\n", "x[age]", "needs 3 values"),
        ("0\n30\n50\n20\n", "x[age]", "there are 4"),
        ("n,band,people\n1,kid,1\n2,grown,2\n3,aged,3\n", "x[age]", "line 2, column 'band': 'kid'"),
        ("band,a,b\nyoung,1,2\nmid,1,2\nlate,1,2\n", "x[age]", "name one with `column`"),
        ("band,n\nyoung,few\nmid,1\nlate,2\n", "x[age]", "line 2, column 'n': 'few'"),
        ("band,n\nyoung,1\nmid,1\nlate,few\n", "x[age]", "line 4, column 'n': 'few'"),
        ("1,000\n2,500\n3,000\n", "x[age]", "thousands"),
        ("", "x[age]", "no numbers"),
    ],
)
def test_a_doubtful_file_is_refused_by_name(read, text, key, message):
    with pytest.raises(InputError, match=rf"x\.csv: .*{message}"):
        read(text, key=key)


def test_a_first_row_that_could_be_a_header_is_pointed_out(read):
    with pytest.warns(InputWarning, match="line 1 counts up"):
        read("0,1,2\n1,6,3\n1,4,2\n")
