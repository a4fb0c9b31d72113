"""Tables over time as agencies publish them: repeated rows, dates in parts, running totals, and a series by group."""

import math
from datetime import date, timedelta
from functools import partial

import pytest
from readers import counts, fit, parameter, series

from jaxepi import Model, simulate
from jaxepi.errors import InputError, InputWarning
from jaxepi.files.dates import week_start
from jaxepi.model.expression import MAX_DEPTH
from jaxepi.model.names import Resolver
from jaxepi.sweep.file import load_sweep
from jaxepi.sweep.plan import Plan

pytestmark = pytest.mark.filterwarnings("error::jaxepi.errors.InputWarning")

STACKED = "day,district,cases,deaths\n1,east,5,0\n1,west,3,1\n2,east,8,0\n2,west,2,0\n"


def test_repeated_rows_are_added_up_or_averaged(saved):
    path = saved(STACKED)
    assert series(path, column="cases", repeated="sum") == ([1, 2], [8, 10])
    assert series(path, column="cases", repeated="mean") == ([1, 2], [4, 5])
    assert counts(path, repeated="sum") == {1: 8, 2: 10}
    assert fit(path, repeated="keep").data["cases"] == (5, 3, 8, 2)
    with pytest.raises(InputError, match="'keep' is not a choice"):
        series(path, repeated="keep")
    assert series(saved("t,dose,n\n0,1,5\n0,2,1\n0,3,9\n"), where={"dose": [1, 2]}, repeated="sum")[1] == [6]
    path = saved(STACKED.replace("west,2", "west,"))
    assert counts(path, repeated="sum") == {1: 8, 2: None}
    assert counts(path, repeated="sum", missing=0) == {1: 8, 2: 8}
    with pytest.raises(InputError, match="line 5, column 'cases': the cell is empty"):
        series(path, column="cases", repeated="sum")


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        (STACKED, {}, "'district'. Choose some with where = { district = \"east\" }"),
        (STACKED, {"where": {"district": ["east", "west"]}}, "'district'"),
        ("day,unit,cases\n1,11,5\n1,12,3\n2,11,8\n2,12,2\n", {}, "differ under 'unit'"),
        ("day,country,cases\n1,A,5\n2,B,3\n3,A,8\n4,B,2\n", {}, "one curve, but they differ under 'country'"),
        (
            STACKED + "1,ALL,8,1\n2,ALL,10,0\n",
            {"repeated": "sum"},
            "'ALL' under 'district' seems to be the total",
        ),
        (STACKED + "1,Land,8,1\n2,Land,10,0\n", {"repeated": "sum"}, "'Land' under 'district' seems"),
        (STACKED + "3,east,4,0\n", {"repeated": "sum"}, "line 6 has none for 'west'"),
        ("year,week,cases\n2021,51,1\n2021,52,2\n2022,1,3\n", {"time": "week"}, r'time = \["year", "week"\]'),
        ("year,week,cases\n2022,1,3\n2021,51,1\n2021,52,2\n", {"time": "week"}, "'year' disagrees"),
        ("year,week,cases\n2021,1,3\n2022,1,1\n", {"time": "week", "repeated": "sum"}, "'year' disagrees"),
        ("date,week,cases\n2021-12-27,52,2\n2022-01-03,1,3\n", {"time": "week"}, 'time = "date"'),
        ("week,cases\n51,1\n52,2\n1,3\n", {}, "starts again at line 4"),
        ("year,week,cases\n2021,52,1\n2021,1,2\n", {"origin": "2020-12-28"}, "starts again at line 3"),
    ],
)
def test_a_column_that_changes_the_meaning_is_named(saved, text, keys, said):
    with pytest.warns(InputWarning, match=said):
        load_sweep(
            {
                "model": "sveir",
                "fit": {"data": saved(text), "observe": {"cases": "I"}, "vary": {"beta": [0, 1]}, **keys},
            }
        )


def test_a_series_names_the_column_too(saved):
    with pytest.raises(InputError, match=r"line 3 has the same time as line 2.*'district'"):
        series(saved(STACKED), column="cases")
    with pytest.warns(InputWarning, match="count once.*'district'"):
        series(saved("day,district,x\n1,east,5\n1,west,5\n"))
    with pytest.warns(InputWarning, match="'year' disagrees"):
        series(saved("year,week,x\n2021,52,1\n2022,1,3\n"), time="week", column="x")


def test_other_columns_that_change_nothing_are_no_cause_to_warn(saved):
    assert fit(saved("day,cases,deaths\n1,5,0\n1,3,1\n2,8,2\n")).data["cases"] == (5, 3, 8)
    assert counts(saved("year,week,cases,note\n2021,52,1,a\n2022,53,2,b\n"), time="week") == {52: 1, 53: 2}


@pytest.mark.parametrize(
    ("text", "keys", "days"),
    [
        ("YEAR,WEEK,cases\n2020,53,1\n2021,1,2\n", {"time": ["YEAR", "WEEK"]}, [27, 34]),
        ("WEEK,YEAR,cases\nW53,2020,1\n1.0,2021,2\n", {}, [27, 34]),
        ("y,w,cases\n2020,53,1\n2021,1,2\n", {"time": ["y", "w"], "weeks": "MMWR"}, [26, 33]),
        ("MMWR Year,MMWR Week,cases\n2020,53,1\n2021,1,2\n", {}, [26, 33]),
        ("week,cases\n202053,1\n202101,2\n", {"weeks": "mmwr"}, [26, 33]),
        ("week,cases\n2020-W53,1\n2021-W01,2\n", {"weeks": "mmwr", "origin": "2020-W52"}, [7, 14]),
        ("year,month,cases\n2020,Dec,1\n2021,01,2\n", {"time": ["month", "year"]}, [0, 31]),
        ("year,month,day,cases\n2020,12,31,1\n2021,2,1,2\n", {}, [30, 62]),
    ],
)
def test_dates_in_parts_and_weeks_of_the_united_states(saved, text, keys, days):
    keys = {"origin": "2020-12-01"} | keys
    assert list(counts(saved(text), **keys)) == series(saved(text), **keys)[0] == days


def test_weeks_are_those_of_the_calendar():
    """An MMWR week runs from Sunday, and is the nth of its year if its Wednesday is that year's nth."""
    for day in (date(1995, 1, 1) + timedelta(days) for days in range(13_000)):
        if day.weekday() == 0:
            assert week_start(*day.isocalendar()[:2], "iso") == day
        if day.weekday() == 2:
            assert week_start(day.year, (day.timetuple().tm_yday + 6) // 7, "mmwr") == day - timedelta(3)


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        ("year,week,cases\n2025,53,1\n", {}, 'line 2.*no ISO week 53.*weeks = "mmwr"'),
        ("year,week,cases\n2026,53,1\n", {"weeks": "mmwr"}, "no MMWR week 53"),
        ("year,week,cases\n2025,,1\n", {}, "line 2.*not a week"),
        ("season,week,cases\n2024/25,3,1\n", {"time": ["season", "week"]}, "not a calendar year"),
        ("y,n,cases\n2025,3,1\n", {"time": ["y", "n"]}, "a year and a week"),
        ("year,week,cases\n2025,3,1\n", {"origin": 2025}, "add origin"),
        ("year,week,cases\n2025,3,1\n", {"weeks": "cdc"}, "weeks: .* not a choice"),
    ],
)
def test_dates_in_parts_that_are_wrong(saved, text, keys, said):
    with pytest.raises(InputError, match=said):
        counts(saved(text), **{"origin": "2024-12-01"} | keys)


def test_a_window_keeps_the_start_of_its_first_count(saved):
    path = saved(
        "date,cases\n2023-12-25,<5\n2024-01-01,1\n2024-01-08,<5\n2024-01-15,3\n2024-01-22,4\n2024-02-05,-1\n"
    )
    keys = {"origin": "2024-01-01", "loss": "poisson"}
    for between in ([date(2024, 1, 10), date(2024, 1, 22)], ["2024-W03", "2024-01"], [14, 21]):
        assert counts(path, between=between, **keys) == {7: None, 14: 3, 21: 4}
    assert counts(path, between=[14, 21], observe={"cases": "sum(I)"}, **keys) == {14: 3, 21: 4}
    with pytest.warns(InputWarning, match="line 5 began before t = 0"):
        counts(path, origin="2024-01-10", between=["2024-01-10", "2024-01-22"])
    with pytest.raises(InputError, match="They run from 2023-12-25 to 2024-02-05"):
        counts(path, between=["2025-01-01", "2025-02-01"], **keys)
    with pytest.raises(InputError, match="with `between`"):
        counts(path, **keys)
    assert counts(saved("year,cases\n1990,1\n1991,2\n1992,3\n"), origin=1990, between=[1991, 1991]) == {
        0: None,
        1: 2,
    }


def test_a_running_total_becomes_a_rate_or_counts(saved):
    path = saved("t,cases,beds\n1,,2\n2,10,3\n4,16,\n5,,\n8,36,1\n")
    assert series(path, column="cases", cumulative=True) == ([0, 2, 4, 8], [0, 3, 5, 0])
    assert series(path, column="cases", cumulative=True, missing=0) == ([0, 1, 2, 4, 8], [0, 10, 3, 5, 0])
    found = fit(path, cumulative=True, observe={"cases": "sum(infections)", "beds": "sum(I)"})
    assert found.data == {"t": (1, 2, 4, 8), "cases": (None, None, 6, 20), "beds": (2, 3, None, 1)}
    assert counts(path, cumulative=True, between=[3, 9]) == {2: None, 4: 6, 8: 20}
    with pytest.warns(InputWarning, match="compared as they stand"):
        assert counts(path, cumulative=True, observe={"cases": "sum(cumulative_infections)"})[8] == 36
    with pytest.raises(InputError, match="Remove `join`"):
        series(path, column="cases", cumulative=True, join="lines")
    with pytest.warns(InputWarning, match="falls at line 4. That count is left out"):
        found = counts(saved("t,cases\n1,5\n2,9\n3,8\n4,12\n"), cumulative=True, loss="poisson")
    assert found == {1: None, 2: 4, 3: None, 4: 4}


def test_a_running_total_that_is_not_declared_warns(saved):
    path = saved("t,cases\n" + "".join(f"{t},{n}\n" for t, n in enumerate([1, 4, 12, 30, 45, 52, 54, 55], 1)))
    for read in (series, counts):
        with pytest.warns(InputWarning, match="write cumulative = true"):
            read(path)
        read(path, cumulative=False)
    with pytest.warns(InputWarning, match="write cumulative = true"):
        series(saved("t,total_doses\n1,900\n2,950\n3,960\n"))
    counts(saved("t,cases\n" + "".join(f"{t},{2**t}\n" for t in range(1, 9))))
    series(saved("t,coverage\n" + "".join(f"{t},{t / 10}\n" for t in range(1, 9))))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("t,18+,00_05,05_18,total\n0,3,1,2,6\n7,6,4,5,15\n", {}),
        ("t,00 05,05 18,18+\n0,1,2,3\n7,4,5,6\n", {}),
        ("age,when,n\n18+,0,3\n0-4,7,4\n0-4,0,1\n5-17,0,2\n5-17,7,5\n18+,7,6\n", {}),
        ("t,0,5,18\n0,1,2,3\n7,4,5,6\n", {}),
        ("t,0-4,5-9,10-17,18+\n0,1,1,1,3\n7,4,2,3,6\n", {"repeated": "sum"}),
        ("band,t,n\n18+,0,3\n0-4,7,4\n0-4,0,1\n5-17,0,2\n5-17,7,5\n18+,7,6\n", {}),
        ("t,age_from,n,m\n0,18,3,0\n7,0,4,0\n0,0,1,0\n0,5,2,0\n7,5,5,0\n7,18,6,0\n", {"column": "n"}),
        ("t,dose,0-4,5-17,18+\n0,1,1,2,1\n0,2,0,0,2\n7,1,4,5,6\n7,2,,,\n", {"repeated": "sum", "missing": 0}),
    ],
)
def test_a_series_for_each_group(saved, text, keys):
    assert series(saved(text), "x[age]", **keys) == ([0, 7], [[1, 4], [2, 5], [3, 6]])


def test_groups_that_lack_rows_and_strata_that_the_file_lacks(saved):
    path = saved("t,site,n\n0,hill,2\n4,hill,6\n1,port,3\n")
    with pytest.warns(InputWarning, match="has rows for"):
        assert series(path, "x[site]") == ([0, 1, 4], [[2, 3, 6], [3, 3, 3]])
    assert series(path, "x[age, site]", missing=0)[1] == [[[2, 0, 6], [0, 3, 0]]] * 3
    with pytest.raises(InputError, match="no values for '5-17'"):
        series(saved("t,0-4,18+\n0,1,2\n"), "x[age]")
    with pytest.warns(InputWarning, match="no column is named for '5-17', and nothing is read from 'teens'"):
        series(saved("t,0-4,teens,18+\n0,1,2,3\n"), "x[age]", missing=0)
    bands = "".join(f"{t},{band},1\n" for t in (0, 1) for band in ("0-4", "18+", "5-9", "10-17"))
    with pytest.warns(InputWarning, match="has none for '10-17'"):
        series(saved("t,age,n\n" + bands.removesuffix("1,10-17,1\n")), "x[age]", repeated="sum")
    assert series(saved("t,n\n0,1\n1,2\n"), "x[age]") == ([0, 1], [1, 2])
    with pytest.warns(InputWarning, match="each of its groups gets the whole sum"):
        series(saved("t,who,n\n0,kid,1\n0,grown,2\n"), "x[age]", repeated="sum")
    with pytest.raises(InputError, match="so many for each group"):
        parameter("x[age]", times=[0, 1], values=[[1, 2], [3, 4]])


def test_each_group_gets_its_own_doses(saved, run):
    def model(towns):
        totals = ((1, 5), (2, 6), (4, 9))
        rows = "".join(f"{t},{town},{town * total}\n" for town in range(1, towns + 1) for t, total in totals)
        doses = {"doses[town]": {"series": saved("t,town,n\n" + rows), "cumulative": True}, "doses[2]": 1}
        flows = [{"to": "V[town]", "total": "doses[town]"}, {"from": "I", "rate": 1}]
        return Model(["V[town]", "I"], ["I"], flows, doses, strata={"town": towns})

    point = run(model(5), simulate={"until": 6, "every": 6, "initial": {"I": 1}}).points.loc[0]
    assert [point[f"final_V[{town}]"] for town in range(1, 6)] == pytest.approx([4, 6, 12, 16, 20])
    assert Resolver(model(MAX_DEPTH + 10), ()).meaning("doses[155]").data[1] == (0, 155, 232.5, 0)


@pytest.mark.parametrize(("origin", "said"), [(None, "first value"), (2040, "last value"), (2001, None)])
def test_a_series_is_held_against_the_run(saved, origin, said):
    given = {"series": saved("year,x\n2000,0.3\n2005,0.1\n")} | ({"origin": origin} if origin else {})
    simulate = {"until": 10, "initial": {"S": 9, "I": 1}}
    sweep = load_sweep({"model": "vaccine_age", "parameters": {"vaccination": given}, "simulate": simulate})
    if said:
        with pytest.warns(InputWarning, match=f"{said} is used. Set its `origin`"):
            Plan.of(sweep)
    else:
        assert not Plan.of(sweep).warnings


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("day,age,x\n1,00_04,1\n1,05_59,7\n1,00_59,8\n1,60+,4\n", "'00_04' and '00_59' under 'age' overlap"),
        ("day,metric,x\n1,cases,10\n1,deaths,1\n", 'where = { metric = "cases" }'),
        ("day,region,x\n1,N,5\n1,S,2\n1,N,5\n", "line 4 is a copy of line 2"),
    ],
)
def test_a_sum_that_counts_twice_or_mixes_quantities_warns(saved, text, said):
    with pytest.warns(InputWarning, match=said):
        series(saved(text), repeated="sum")


def test_a_table_by_group_is_not_added_up_over_years_in_silence(saved):
    spans = {"0-4": 5, "5-17": 13, "18-99": 82, "100+": -1}
    rows = [f"{year},{band},{span},10\n" for year in (2020, 2021) for band, span in spans.items()]
    keys = {"table": saved("Time,AgeGrp,AgeGrpSpan,x\n" + "".join(rows)), "repeated": "sum"}
    with pytest.warns(InputWarning, match='where = { Time = "2020" }'):
        parameter("x[age]", **keys)
    assert parameter("x[age]", where={"Time": 2020}, **keys) == [10, 10, 20]
    assert parameter("x[age]", where={"Time": [2020, 2021]}, **keys) == [20, 20, 40]


def test_another_observed_column_names_no_parts_of_a_sum(saved):
    path = saved("day,site,cases,deaths\n1,a,5,0\n1,b,3,0\n2,a,8,0\n2,b,2,1\n")
    found = fit(path, repeated="sum", observe={"cases": "sum(infections)", "deaths": "sum(I)"})
    assert (found.data["cases"], found.data["deaths"]) == ((8, 10), (0, 1))


@pytest.mark.parametrize("keys", [{}, {"missing": 0}])
@pytest.mark.parametrize("unstated", ["", "{},b,\n"])
def test_running_totals_of_places_that_report_on_different_days(saved, unstated, keys):
    text = "day,place,cases\n" + "".join(f"{day},a,{100 * day}\n" for day in range(1, 6))
    path = saved(text + "1,b,10\n3,b,30\n4,b,35\n" + unstated.format(2) + unstated.format(5))
    keys = {"repeated": "sum", "cumulative": True, **keys}
    assert series(path, **keys) == ([0, 1, 2, 3, 4, 5], [0, 110, 110, 105, 100, 0])
    assert counts(path, **keys) == {1: None, 3: 220, 4: 105}


def test_a_matrix_whose_rows_are_the_contacts_warns(saved):
    text = "{} hill port\nhill 1 2\nport 3 4\n"
    with pytest.warns(InputWarning, match="subscripts swapped"):
        parameter("x[site, site]", table=saved(text.format("contact.group")))
    for corner in ("group", "from/to", "age/contact"):
        assert parameter("x[site, site]", table=saved(text.format(corner))) == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("year,week,ending,x\n2015,1,2015-01-10,1\n2015,2,2015-01-17,2\n", "'ending' do not agree"),
        ("year,week,start,x\n2015,1,2015-01-04,1\n2015,2,2015-01-11,2\n", "'start' do not agree"),
        ("year,epiweek,x\n2015,1,1\n2015,2,2\n", "'epiweek' may mean others"),
    ],
)
def test_weeks_that_may_be_those_of_the_united_states_warn(saved, text, said):
    keys = {"time": text.split(",")[:2], "origin": "2015-01-04"}
    with pytest.warns(InputWarning, match=f'{said}.*weeks = "mmwr"'):
        series(saved(text), **keys)
    assert series(saved(text), weeks="mmwr", **keys)[0][0] % 7 == 0
    assert series(saved(text), weeks="iso", **keys)[0][0] % 7 == 1


def test_iso_weeks_beside_their_own_dates_do_not_warn(saved):
    path = saved("year,week,ending,x\n2015,1,2015-01-04,1\n2015,2,2015-01-11,2\n")
    assert series(path, time=["year", "week"], origin="2014-12-29")[0] == [0, 7]


def test_mmwr_is_suggested_only_for_a_year_in_which_it_has_week_53():
    with pytest.raises(InputError, match="mmwr"):
        week_start(2014, 53, None)
    with pytest.raises(InputError, match=r"no ISO week 53\.$"):
        week_start(2021, 53, None)


def test_the_spellings_of_more_agencies(saved):
    assert series(saved("t,x\n0,:\n1,7\n2,..\n"), missing=0)[1] == [0, 7, 0]
    assert parameter("x[age]", table=saved("group,x\nA18+,3\nA00-A04,1\nA05-A17,2\n")) == [1, 2, 3]
    with pytest.raises(InputError, match="turn the table"):
        series(saved("Country,2000,2001,2002\nPeru,80,85,82\nChile,90,91,92\n"))


def test_a_percentage_of_those_tested_may_be_named_by_its_header(saved):
    observe = {"PERCENT POSITIVE": {"expected": "sum(I)/100", "out_of": "tested"}}
    columns = {"day": [1, 2], "tested": [200, 400], "PERCENT POSITIVE": [5, 25]}
    for data in (saved("day,tested,PERCENT POSITIVE\n1,200,5\n2,400,25\n"), columns):
        assert fit(data, observe=observe).data["POSITIVE"] == (10, 100)


def test_simulate_warns_of_a_series_elsewhere_and_of_a_running_total():
    flows = [{"from": "S[age]", "to": "I[age]", "rate": "x[age]"}]
    late = {"times": [2000, 2001], "values": [[0.1, 0.5], [0.2, 0.5]]}
    model = Model(["S[age]", "I[age]"], ["I"], flows, {"x[age]": late}, strata={"age": 2})
    run = partial(simulate, model, until=5, initial={"S[age]": 1})
    with pytest.warns(InputWarning, match="runs from t = 2000 to 2001"):
        assert run()["S"][-1] == pytest.approx(math.exp(-0.5) + math.exp(-1), rel=1e-4)
    totals = {"series": {"t": range(8), "doses": range(8)}}
    with pytest.warns(InputWarning, match="cumulative = true"):
        run({"x[age]": totals})


def test_the_names_of_rows_are_no_places_whose_totals_stay(saved):
    path = saved("day,record,cases\n1,a,10\n1,b,1\n2,c,20\n2,d,3\n")
    assert series(path, repeated="sum", cumulative=True)[1] == [0, 12, 0]


def test_a_running_total_under_two_names_is_not_counted_twice_in_silence(saved):
    text = "day,place,cases\n1,Lima,10\n" + "".join(f"{day},{{0}},{10 * day}\n" for day in (2, 3, 4))
    text += "".join(f"{day},Cusco,{day}\n" for day in range(1, 5))
    keys = {"repeated": "sum", "cumulative": True, "missing": 0}
    assert series(saved(text.format("LIMA")), **keys)[1] == [0, 11, 11, 11, 0]
    with pytest.warns(InputWarning, match="ends at line 2.*counted twice"):
        series(saved(text.format("Lima City")), **keys)
    ended = saved(text.format("Lima") + "5,Lima,50\n6,Lima,60\n")
    with pytest.warns(InputWarning, match="ends at line 9.*2 later sums"):
        assert counts(ended, **keys) == {1: None, 2: 11, 3: 11, 4: 11}
