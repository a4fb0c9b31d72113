"""Profiles, series, scenarios and fit data: a file is read as it is meant, or refused with both readings."""

import json
import time
import warnings
from datetime import date

import openpyxl
import pytest

from jaxepi import Model, load_model
from jaxepi.design import scenarios
from jaxepi.errors import InputError, InputWarning
from jaxepi.files import Limit, formats
from jaxepi.sweep.file import load_sweep
from jaxepi.sweep.plan import Plan

pytestmark = pytest.mark.filterwarnings("error::jaxepi.errors.InputWarning")

SIR = {
    "compartments": ["S", "I"],
    "infected": ["I"],
    "flows": [
        {"from": "S", "to": "I", "rate": "contact*I", "name": "infections"},
        {"from": "I", "rate": "recovery"},
    ],
    "parameters": {"contact": 0.01, "recovery": 0.2},
}


def waning(path, **keys):
    profile = load_model("vaccine_age", waning={"table": path, **keys}).parameters["waning"]
    return profile["ages"], profile["values"]


def series(path, time_unit=None, **keys):
    model = Model(**SIR, time_unit=time_unit).with_parameters({"contact": {"series": path, **keys}})
    assert Model.from_dict(json.loads(json.dumps(model.to_dict()))) == model
    return model.parameters["contact"]["times"], model.parameters["contact"]["values"]


def points(path, **keys):
    table = load_sweep({"model": SIR, "table": {"path": path, **keys}}).design.table
    again = load_sweep({"model": SIR, "table": table.to_dict()}).design.table
    assert again.to_dict() == table.to_dict()
    return {name: column.tolist() for name, column in table.columns.items()}


def data(path, time_unit=None, **keys):
    fit = {"data": path, "observe": {"cases": "infections"}, "vary": {"contact": [0, 1]}, **keys}
    sweep = load_sweep({"model": {**SIR, "time_unit": time_unit}, "fit": fit})
    assert load_sweep(json.loads(json.dumps(sweep.to_dict()))).request.fit == sweep.request.fit
    return list(sweep.request.fit.times), list(sweep.request.fit.values[:, 0])


@pytest.mark.parametrize(
    "text",
    [
        "time-varying loss,years\n0.01,2\n0.07,4\n",
        "age_specific_rate,x\n0.01,2\n0.07,4\n",
        "x,age-dependent loss\n2,0.01\n4,0.07\n",
        "age_mid,time to loss\n2,0.01\n4,0.07\n",
        "years of cover,age\n0.01,2\n0.07,4\n",
        "loss,VaccineAge\n0.01,2\n0.07,4\n",
        "time since dose,loss per year\n2,0.01\n4,0.07\n",
        "age,loss [% a year]\n2,1\n4,7\n",
        "age,loss_pct\n2,1%\n4,7\n",
        "age,upper 95%\n2,0.01\n4,0.07\n",
        "age,waning,trials\n2,1/100,3\n4,0.07,see text\n",
        '"age" "loss"\n"7" 2 0.01\n"9" 4 0.07\n',
        "age\tloss\n1\t2\t0.01\n2\t4\t0.07\n",
        "age,loss,\n2,0.01,\n4,0.07,a guess\n",
    ],
)
def test_a_profile_finds_its_ages_and_values(saved, text):
    assert waning(saved(text)) == ([2, 4], [0.01, 0.07])


@pytest.mark.parametrize(
    "text",
    [
        "age,band,loss\n2,0-1,0.01\n4,1-4,0.07\n",
        "age,inf\n2,0.01\n4,0.07\n",
        "age,waning,n\n2,1/100,3\n4,7/100,5\n",
        "id,Follow-up (years),waning\n1,2,0.01\n2,4,0.07\n",
        "age,waning,2.5%,50%,97.5%\n2,0.01,0,0.01,1\n4,0.07,0,0.07,1\n",
    ],
)
def test_a_profile_passes_over_other_columns(saved, text):
    assert waning(saved(text)) == ([2, 4], [0.01, 0.07])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("years,loss,n\n2,1/100,100\n4,1/50,200\n", "'loss', 'n'"),
        ("years,VE (95% CI),cases\n2,0.9 (0.8-0.95),3\n4,0.8 (0.7-0.9),12\n", "name one with `column`"),
        ("years,loss,sites\n2,<5,3\n4,<5,3\n5,12,4\n", "'loss', 'sites'"),
        ("years since dose,age at dose,waning\n0,1,0\n5,2,0.02\n", "'age at dose' or in 'years since dose'"),
    ],
)
def test_a_profile_never_falls_back_on_an_unrelated_column(saved, text, words):
    with pytest.raises(InputError, match=words):
        waning(saved(text))


def test_doubtful_counts_and_dates_are_named(saved):
    counts = "day,cases,share\n1,1.250,0.5\n2,980,0.4\n3,2.100,0.7\n"
    with pytest.raises(InputError, match=r"could be 1\.25 or 1250"):
        data(saved(counts), loss="poisson")
    with pytest.warns(InputWarning, match=r"could be 1\.25 or 1250"):
        series(saved(counts), column="cases")
    with pytest.warns(InputWarning, match="spreadsheet's number for a date"):
        series(saved("date,doses\n45322,5\n45323,8\n"))
    assert data(saved("MMWR week,cases\n202601,5\n202602,8\n"), origin="2025-12-01")[0] == [34, 41]
    assert data(saved("month,cases\nJan-24,5\nFeb-24,8\n"), origin="2023-12-01")[0] == [31, 62]
    with pytest.raises(InputError, match="a day or in a year"):
        data(saved("when,cases\nJan-24,5\nFeb-24,8\n"), origin="2023-12-01")
    with pytest.raises(InputError, match='origin = "2024-01-01"'):
        data(saved("date,cases\n2024-01-08,5\n2024-01-15,8\n"))


def test_a_fit_warns_of_missing_rows_only_where_it_counts_a_flow(saved):
    def warned(observed):
        path = saved("t,cases\n7,1\n14,2\n21,3\n28,3\n42,2\n")
        fit = {"data": path, "observe": {"cases": observed}, "vary": {"contact": [0, 1]}}
        return Plan.of(
            load_sweep({"model": SIR, "simulate": {"initial": {"S": 99, "I": 1}}, "fit": fit})
        ).warnings

    assert not warned("I")
    with pytest.warns(InputWarning, match="missing before t = 42"):
        warned("infections")


def test_a_header_that_nearly_names_a_parameter_is_noticed(saved):
    with pytest.warns(InputWarning, match="Did you mean 'recovery'"):
        points(saved("recovry\n0.1*exp(-a)\n5 days\n"))
    with pytest.raises(InputError, match="Call it 'recovery'"):
        points(saved("recovery (per week)\n1\n2\n"))


def test_columns_that_could_be_either_are_named_by_the_user(saved):
    path = saved("x,time lost\n2,0.01\n4,0.07\n")
    with pytest.raises(InputError, match="'x' or in 'time lost'"):
        waning(path)
    assert waning(path, ages="x") == waning(path, column="time lost") == ([2, 4], [0.01, 0.07])


@pytest.mark.parametrize("header", ["t", "Time (years)", "year", "calendar_year", "years since 2000"])
def test_calendar_time_read_as_age_warns_in_python_and_in_the_record(saved, header):
    path = saved(f"{header},loss\n2,0.01\n4,0.07\n")
    with pytest.warns(InputWarning, match="`series`"):
        model = load_model("vaccine_age", waning={"table": path})
    [warning] = Plan.of(load_sweep({"model": model})).warnings
    assert "`series`" in warning
    assert waning(path, ages=header) == ([2, 4], [0.01, 0.07])


def test_a_workbook_is_read_from_the_sheet_that_is_meant(tmp_path):
    book, path = openpyxl.Workbook(), str(tmp_path / "book.xlsx")
    book.active.title = "Draft"
    final = book.create_sheet("Final")
    for row in (["age", "loss (%)"], [2, 0.01], [4, 7]):
        final.append(row)
    final["B2"].number_format = "0.0%"
    book["Draft"].append(["Version", 3])
    book.active = 1
    book.save(path)
    assert waning(path) == ([2, 4], [0.01, 0.07])
    book["Draft"].delete_rows(1)
    for row in (["age", "loss"], [0, 0.5]):
        book["Draft"].append(row)
    book.save(path)
    with pytest.raises(InputError, match="'Draft', which comes first, or on 'Final'"):
        waning(path)
    assert waning(path, sheet="draft") == ([0], [0.5])
    plan = Plan.of(
        load_sweep({"model": "vaccine_age", "parameters": {"waning": {"table": path, "sheet": "Final"}}})
    )
    assert any("sheet 'Final'" in note and "'age'" in note for note in plan.notes)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("Run no.,recovery\n1,0.25\n2,1/2\n", {"Run no.": ["1", "2"]}),
        ("site_id,Recovery (%)\n007,25\n12,50\n", {"site_id": ["007", "12"]}),
        ('"recovery"\n"north" 0.25\n"south" 0.5\n', {"row": ["north", "south"]}),
        ("season,recovery\n2019/20,0.25\n2020/21,0.5\n", {"season": ["2019/20", "2020/21"]}),
        ("month,recovery\n2024-01,0.25\n2024-02,0.5\n", {"month": ["2024-01", "2024-02"]}),
    ],
)
def test_scenarios(saved, text, labels):
    assert points(saved(text)) == labels | {"recovery": [0.25, 0.5]}


def test_fractions_never_become_labels_in_silence(saved):
    with pytest.raises(InputError, match="Did you mean 'recovery'"):
        points(saved("recvery\n1/7\n1/14\n"))
    with pytest.warns(InputWarning, match="'gamma' is not a parameter"):
        points(saved("gamma\n1/7\n1/14\n"))
    with pytest.raises(InputError, match=r"line 2.*not a number"):
        points(saved("recovery\n0.1-0.2\n"))


def test_a_table_past_the_limit_is_refused_before_its_cells_are_read(saved, monkeypatch):
    path = saved("contact,recovery\n" + "0.1,0.2\n" * 200_000)
    monkeypatch.setattr(scenarios, "_LIMIT", Limit(cells=390_000))
    start = time.process_time()
    with pytest.raises(InputError, match="at most 390,000 cells"):
        points(path)
    assert time.process_time() - start < 0.6
    padded = saved("contact,recovery,,\n" + "0.1,0.2,,\n,,,\n# 1\n" * 5000)
    assert formats.open_table(padded, limit=Limit(cells=10_000)).rows == 5000


@pytest.mark.parametrize(
    ("text", "keys", "times"),
    [
        ('day,cases,ct\n1,980,31.5\n2,"1,250",30\n3,"2,000",lost\n', {}, [1, 2, 3]),
        ("day;cases\n1;980\n2;1.250\n3;2.000\n", {"loss": "poisson"}, [1, 2, 3]),
        ("month,cases\n2024-01,980\n2024-02,1250\n2024-03,2000\n", {"origin": "2023-12"}, [31, 62, 91]),
        ("when,cases\nJan 2024,980\n2024M02,1250\n03/2024,2000\n", {"origin": "2023-12-01"}, [31, 62, 91]),
        ("when,cases\n202451,980\n202452,1250\n202501,2000\n", {"origin": "2024-W50"}, [7, 14, 21]),
        (
            "week,cases\n202451,980\n202452,1250\n202501,2000\n",
            {"origin": 202450, "time_unit": "week"},
            [1, 2, 3],
        ),
        ("week,cases\n202411,980\n202412,1250\n202413,2000\n", {"origin": 202410}, [1, 2, 3]),
        ("d,cases\n20240131,980\n20240201,1250\n20240202,2000\n", {"origin": date(2024, 1, 30)}, [1, 2, 3]),
        (
            "date,cases\n2021-01-01,980\n2022-01-01,1250\n2024-01-01,2000\n",
            {"origin": "2020-01-01", "time_unit": "year"},
            [366 / 365.25, 731 / 365.25, 4],
        ),
    ],
)
def test_fit_data(saved, text, keys, times):
    assert data(saved(text), **keys) == (pytest.approx(times, rel=1e-14), [980, 1250, 2000])


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        ("day,cases\n1,980\n2,1.250\n", {"loss": "poisson"}, "line 3.*1.25 or 1250"),
        ("when,cases\n202401,1\n202402,2\n", {"origin": "2023-12-01"}, "a week or a month"),
        ("when,cases\n2009-10,1\n2010-11,2\n", {"origin": "2009-01-01"}, "season"),
        ("week,cases\n202452,1\n202501,2\n", {"origin": 202451}, "jump at New Year"),
        ("week,cases\n202451,1\n202452,2\n", {}, "origin"),
        ("day,cases (%)\n1,5\n", {"observe": {"cases (%)": "I"}}, "as 5 or as 0.05"),
        ("day,cases,note\n1,2,926,late\n", {"time": "day"}, "column 4"),
    ],
)
def test_fit_data_that_could_mean_two_things(saved, text, keys, said):
    with pytest.raises(InputError, match=said):
        data(saved(text), **keys)


@pytest.mark.parametrize("formula", ["loss/100", "0.01*loss", "(100 - loss)/100"])
def test_percentages_that_the_model_divides_itself_are_divided_once(saved, formula):
    given = {"loss": {"table": saved("age,loss (%)\n2,1\n4,7\n")}, "waning": formula}
    with pytest.warns(InputWarning, match="read as they stand, because the model divides loss by 100"):
        assert load_model("vaccine_age", **given).parameters["loss"]["values"] == [1, 7]


def test_averages_of_counts_and_percentages_keep_their_meaning(saved):
    assert data(saved("day,cases\n1,0.143\n2,1.250\n"), loss="poisson")[1] == [0.143, 1.25]
    assert data(saved("day,cases\n1,3\n2,1.250\n"))[1] == [3, 1.25]
    path = saved("day,cases (%)\n1,5\n")
    assert data(path)[1] == [0.05]
    assert data(path, observe={"cases (%)": "100*I/(S + I)"})[1] == [5]


def test_a_series_is_sorted_and_counted_from_its_origin(saved):
    path = saved("doses,Date,Contact\n5,2021-03-15,3\n,2021-03-01,1\n7,2021-03-08,2\n7,2021-03-08,2\n")
    assert series(path, origin="2021-03-08") == ([-7, 0, 7], [1, 2, 3])
    assert series(path, "week", origin=date(2021, 3, 1)) == ([0, 1, 2], [1, 2, 3])
    with pytest.raises(InputError, match="line 3, column 'doses': the cell is empty"):
        series(path, column="doses", origin="2021-03-08")
    with pytest.raises(InputError, match="add origin"):
        series(path)
    with pytest.raises(InputError, match="use `series`"):
        waning(path, ages="date", column="contact")
    assert series(saved("year,x\n2020,1\n2022,2\n"), origin=2019) == ([1, 3], [1, 2])
    with pytest.raises(InputError, match="line 4 has the same time as line 2"):
        series(saved("t,x\n1,1\n2,2\n1,3\n"))
    with pytest.warns(InputWarning, match="missing before line 5"):
        series(saved("t,x\n1,1\n2,2\n3,3\n6,1\n7,1\n"))
    with pytest.warns(InputWarning, match="read as days"):
        series(saved("week,x\n1,1\n2,2\n"), "day")


def test_a_time_unit_is_recorded_only_where_it_is_declared():
    assert "time_unit" not in Model(**SIR).to_dict()
    assert load_model("vaccine_age").time_unit == "year"
    assert load_sweep({"model": "vaccine_age", "time_unit": "days"}).to_dict()["model"]["time_unit"] == "day"
    with pytest.raises(InputError, match="Did you mean 'week'"):
        Model(**SIR, time_unit="weak")


def test_columns_that_differ_only_by_case_warn():
    model = {
        **SIR,
        "compartments": ["S", "I", "T"],
        "flows": [*SIR["flows"], {"from": "I", "to": "T", "rate": 1}],
    }
    sweep = {"model": model, "simulate": {"until": 1, "initial": {"S": 9, "I": 1}}}
    with warnings.catch_warnings(action="ignore"):
        [warning] = Plan.of(load_sweep(sweep)).warnings
    assert "'t' and 'T'" in warning
