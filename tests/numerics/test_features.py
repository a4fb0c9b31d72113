"""Wherever a narrow feature lies, the tests on bounds report it, or else the samples see it."""

import jax
import numpy as np
import pytest

from jaxepi.model.expression import AGE, TIME, name, size
from jaxepi.model.parse import parse
from jaxepi.model.scope import Scope
from jaxepi.numerics import features
from jaxepi.numerics.intervals import Bounds

# Each peaks at about 1, near a = c, and is about w wide.
BUMPS = [
    "exp(-((a - c)/w)^2)",
    "(tanh(9*(a - c + w)/w) - tanh(9*(a - c - w)/w))/2",
    "cos(a - c)^(1/w^2)",
]
CENTRES, WIDTHS = np.random.default_rng(0).uniform(0.01, 0.99, 400), np.geomspace(1e-7, 1, 400)
SCOPE = Scope({name("c"): CENTRES, name("w"): WIDTHS})


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("text", BUMPS)
def test_a_bump_that_a_panel_is_not_said_to_hide_is_seen_by_its_nodes(text):
    bump, nodes = parse(text), (1 + np.polynomial.legendre.leggauss(16)[0][:, None]) / 2
    hides = np.asarray(features.may_hide([bump], Bounds(SCOPE, AGE, np.zeros(1), np.ones(1))))
    assert (SCOPE.given({AGE: nodes})(bump).max(0)[~hides] > 1e-3).all()
    assert not hides[WIDTHS > 0.4].any()


@pytest.mark.parametrize("text", [*BUMPS, "w^2/(w^2 + (a - c)^2)"])
def test_a_bump_that_is_narrow_beside_a_stretch_is_concentrated(text):
    def has_feature(start, length):
        bounds = Bounds(SCOPE, AGE, *features.pieces_and_whole(np.asarray(start), length))
        curves = features.curves_in([parse(text)], AGE)
        return np.any([features.is_concentrated(bounds(curve), 1e-8).reshape(-1) for curve in curves], 0)

    assert has_feature(0.0, 1.0)[WIDTHS < 0.05].all()
    assert not has_feature(CENTRES + WIDTHS / 2, WIDTHS / 100)[WIDTHS > 1e-4].any()


@pytest.mark.parametrize(
    ("text", "curves", "may_peak"),
    [
        ("2 + sin(2*pi*t)/3 + max(t, 1)*(t > 4)", [], False),
        ("0.9^floor(t/30)", [], False),
        ("exp(-t/5)", [], True),
        ("exp(-t^2) > 0.5", [], True),
        ("sin(t)*cos(3*t)", ["sin(t)*cos(3*t)"], False),
        ("1 + exp(5*cos(t))", ["exp(5*cos(t))"], True),
        ("3 + 1/(1 + t^2)", ["1/(1 + t^2)", "t^2"], True),
    ],
)
def test_only_operations_that_can_be_narrow_are_listed(text, curves, may_peak):
    assert set(features.curves_in([parse(text)], TIME)) == set(map(parse, curves))
    assert features.may_peak(parse(text), TIME) == may_peak


def test_parts_in_time_read_neither_the_population_nor_the_age():
    season, ageing = parse("b*(1 + cos(t))"), parse("exp(-a*t)")
    formula = season * size("I") + ageing
    assert set(features.state_free_parts([formula], TIME, may_join_groups=False)) == {season, TIME}
    assert set(features.state_free_parts([formula], AGE, may_join_groups=False)) == {ageing}
