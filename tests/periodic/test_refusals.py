"""What has no periodic thresholds is refused, with the reason, before anything is compiled."""

import numpy as np
import pytest
from floquet import BIRTHS, flow, model

import jaxepi
from jaxepi.errors import InputError

SEASON = "(1 + cos(2*pi*t))"
OUTBREAK = flow("S", "I", rate="I"), flow("I", None, rate=1)


def sir(*flows, **more):
    return model(["I"], *BIRTHS, *OUTBREAK, *flows, **more)


@pytest.mark.parametrize(
    ("change", "period", "words"),
    [
        (flow("S", None, rate=SEASON), 0.7, "flow 5 .* does not repeat after 0.7"),
        (flow("S", None, rate="1 if 50 < t < 51 else 0"), 1, "does not repeat after 1"),
        (flow("S", None, fraction=0.1, first=0, every=2), 3, "does not repeat after 3"),
        (flow("S", None, fraction=0.1, at=[1, 2]), 1, "does not repeat. Give it `first` and `every`"),
        (flow("S", None, rate=1), -1, "needs a finite time above 0"),
        (flow("S", None, rate=1), "S", "period: this may depend on parameters only"),
        (flow("S", "I", rate=0.1), 1, "goes on with nobody infected"),
        (flow("S", "I", fraction=0.1, first=0, every=1), 1, "goes on with nobody infected"),
        (flow("S", None, rate=f"exp(-a*{SEASON})"), 1, "not a sum of curves in age, each times a factor"),
    ],
)
def test_one_flow_or_the_period(change, period, words):
    with pytest.raises(InputError, match=words):
        jaxepi.r0(sir(change), period=period)


def profile(rows):
    return {"ages": list(range(rows)), "values": np.linspace(1, 2, rows).tolist(), "join": "steps"}


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (
            lambda: sir(flow("S", "I", rate="I", keep_age=True), flow("I", None, rate="a")),
            "new cases keep an age that matters while they are infected, as in flow 5",
        ),
        (
            lambda: sir(flow("I", None, rate="a"), flow("I", None, total="min(2*I, 1)")),
            "a `total` takes cases whose age matters, as in flow 6",
        ),
        (
            lambda: sir(flow("S", None, rate=f"a*S*{SEASON}")),
            "an exit reads the population or other groups, and age and time do not separate, as in flow 5",
        ),
        (
            lambda: sir(flow("S", None, rate=f"table*{SEASON}"), parameters={"table": profile(30)}),
            "curves jump or bend at over 20 ages, and age and time do not separate, as in S",
        ),
        (
            lambda: sir(
                flow("S", "V", fraction=0.5, first=0, every=1, keep_age=True),
                flow("V", "S", after=3),
                compartments=("S", "V"),
            ),
            "people keep their age in a pulse into a stay with an `after`, as in flow 5",
        ),
        (
            lambda: sir(flow("I", None, rate="table"), parameters={"table": profile(300)}),
            "an age profile has over 200 rows, as in I",
        ),
        (
            lambda: model(
                ["E", "I"],
                *BIRTHS,
                flow("S", "E", total="S*I"),
                flow("E", "I", total="0.5*lag(S*I, 0.4)"),
                flow("E", None, rate=SEASON),
                flow("I", None, rate=1),
            ),
            r"a fixed stay among changing rates has lag\(\) in place of `after`, as in flow 4",
        ),
        (
            lambda: sir(
                flow("S", None, rate="1 if sum(mod(t, 1) - start[g] for g in town) < 0 else 0"),
                strata={"town": 2},
                parameters={"start[town]": [0.2, 0.4]},
            ),
            "`t` can be compared with the parameters of one group",
        ),
    ],
)
def test_what_the_method_cannot_do(build, words):
    with pytest.raises(InputError, match=words):
        jaxepi.r0(build(), period=1)


def test_a_closed_population_that_can_end_up_in_two_places():
    forked = model(
        ["I"], *OUTBREAK, flow("S", "V", rate=SEASON), flow("S", "W", rate=1), compartments=("S", "V", "W")
    )
    with pytest.raises(InputError, match="people in S can end up in more than one place"):
        jaxepi.r0(forked, initial={"S": 1}, period=1)


@pytest.mark.parametrize(
    ("outputs", "more", "words"),
    [
        ({"stability": True}, {}, "stability"),
        ({"columns": {"old": "integral(S, a)"}}, {}, r"integral\(\)"),
        ({}, {"optimize": {"minimize": "eq_I", "vary": {"cull": [0, 1]}}}, "eq_I"),
    ],
)
def test_columns_of_an_equilibrium(run, outputs, more, words):
    culled = sir(flow("S", None, rate="cull"), parameters={"cull": 0.5})
    with pytest.raises(InputError, match=f"{words} needs an equilibrium"):
        run(culled, outputs={"period": 1, **outputs}, **more)
