import json
import pickle
from dataclasses import asdict
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from jaxepi import load_model
from jaxepi.errors import InputError
from jaxepi.fit.observations import interval_starts
from jaxepi.fit.section import Fit
from jaxepi.sweep.request import Simulate

MODEL = load_model("sveir")
SECTION = {
    "time": "date",
    "origin": date(2024, 1, 29),
    "observe": {"new_cases": "I"},
    "vary": {"beta": [0, 1]},
}
DAYS = ["2024-01-30", "2024-02-01", "2024-02-13"]
FRAME = pd.DataFrame({"Date": pd.to_datetime(DAYS), "New cases": pd.array([3, None, 1200], "Int64")})


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME.set_index("Date"),
        pa.table(FRAME),
        {"date": DAYS, "new_cases": np.array([3, np.nan, 1200])},
        {"date": [date.fromisoformat(day) for day in DAYS], "new_cases": (3, "NA", 1200.0)},
        {"date": [1, 3, 15, None], "new_cases": [3, None, 1200, None]},
        "Ward 3\n\nDate;New Cases;note\n30.01.2024;3;first\n01.02.2024;n/a;\n13.02.2024;1 200;\n;;\n",
        "date,new_cases\n1/30/24,3\n2/1/24,\n2/13/24,1200\n",
    ],
)
def test_every_form_of_the_data_gives_the_same_fit_and_survives_json(data, tmp_path):
    if isinstance(data, str):
        (tmp_path / "cases.csv").write_text(data, "utf-16")
        data = "cases.csv"
    fit = Fit.from_dict(SECTION | {"data": data}, MODEL, tmp_path)
    assert fit.data == {"date": (1, 3, 15), "new_cases": (3, None, 1200)}
    assert (
        Fit.from_dict(
            json.loads(json.dumps({k: x for k, x in asdict(fit).items() if x is not None}, allow_nan=False)),
            MODEL,
        )
        == fit
    )
    assert pickle.loads(pickle.dumps(fit)) == fit


@pytest.mark.parametrize(
    ("simulate", "times"),
    [
        (Simulate(), [0, 1, 3, 15]),
        (Simulate(until=2), [0, 1, 2]),
        (Simulate(until=40), [0, 1, 3, 15, 27, 39, 40]),
        (Simulate(every=5), [0, 5, 10, 15]),
    ],
)
def test_saved_times_default_to_the_datas(simulate, times):
    assert Fit.from_dict(SECTION | {"data": FRAME}, MODEL).default_times(simulate).tolist() == times


def test_a_count_covers_the_time_since_the_row_before():
    starts = interval_starts(np.array([3.0, 1, 3, 10]), np.array([0.0, 1, 3, 8, 10, 20]))
    assert starts.tolist() == [-1, 0, 1, 1, 3, 13]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"origin": 3}, 'add origin = "2024-01-28"'),
        ({"origin": "2024-02-01"}, "before the origin"),
        ({"origin": "soon"}, "origin: .* is not a date"),
        ({"time": "dates"}, "Did you mean 'Date'"),
        ({"time": "new cases"}, "cannot be observed too"),
        ({"observe": {"cases": "I"}}, "no column 'cases'"),
        ({"observe": "I"}, "needs a formula for each"),
        ({"loss": "poison"}, "Did you mean 'poisson'"),
        ({"data": 3}, "name of a file"),
        ({"data": "absent.csv"}, "absent.csv"),
        ({"data": {"date": [1], "new_cases": 3}}, "needs a list"),
        ({"data": {"date": [1], "new_cases": [3, 4]}}, "differ in length"),
        ({"data": {"date": [45321], "new_cases": [3]}}, "year-month-day"),
        ({"data": {"date": [-1, 1], "new_cases": [3, 4]}}, "no time may be earlier"),
        ({"data": {"date": [0], "new_cases": [3]}}, "one must be later"),
        ({"data": {"date": [1, None], "new_cases": [3, 4]}}, "row 2 has values but no time"),
        ({"data": {"date": ["spring"], "new_cases": [3]}}, "numbers or dates"),
        ({"data": {"date": [1], "new_cases": [None]}}, "no values"),
        ({"data": {"date": [1], "new_cases": [np.inf]}}, "not a finite number"),
        ({"data": {"date": [1], "new_cases": [-3]}, "loss": "poisson"}, "cannot be negative"),
    ],
)
def test_refusals(change, said):
    with pytest.raises(InputError, match=said):
        Fit.from_dict(SECTION | {"data": FRAME} | change, MODEL)


def test_windows_up_to_a_first_row_without_a_count_are_as_long_as_the_next():
    times, ends = np.array([30.0, 37, 44]), np.array([10.0, 30, 37])
    assert interval_starts(times, ends, has_first_count=False).tolist() == [3, 23, 30]
    assert interval_starts(times, ends).tolist() == [-20, 0, 30]
