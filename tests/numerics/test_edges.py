"""Switches are found however brief they are, with their derivatives, or the search says how far it is sure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

from jaxepi.model import algebra
from jaxepi.model.expression import AGE, name
from jaxepi.model.parse import parse
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import inserted, sign_changes, switching_ages
from jaxepi.numerics.switches import March, evidence_between


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def ages_at(*texts):
    formulas = [parse(text) for text in texts]
    return lambda q: switching_ages(Scope({name("q"): q}), formulas)


def test_a_brief_window_in_every_period_is_found_until_the_room_runs_out():
    levels = np.array([0.5, 1 - 1e-9])
    found = jax.jit(jax.vmap(ages_at("sin(2*pi*a) - q")))(levels)
    opens = np.arcsin(levels) / (2 * np.pi)
    np.testing.assert_allclose(found.places.T, [opens, 0.5 - opens, 1 + opens, 1.5 - opens], rtol=1e-10)
    np.testing.assert_array_equal(found.sure_until, found.places[:, -1])


def test_each_root_has_the_derivative_of_its_own_formula():
    """Bounds on a*exp(-a) are far too wide near its peak of 1/e, so the last level takes hundreds of trials."""
    search = jax.jit(lambda q: jax.jvp(ages_at("a*exp(-a) - q", "a^2 - 100*q"), (q,), (1.0,)))
    for level in 1e-3, 0.3, 0.367:
        found, moves = search(level)
        young, old = (-lambertw(-level, branch).real for branch in (0, -1))
        exact = {age: np.exp(age) / (1 - age) for age in (young, old)} | {10 * level**0.5: 5 / level**0.5}
        np.testing.assert_allclose(found.places, [*sorted(exact), *[np.inf] * 5], rtol=1e-12)
        np.testing.assert_allclose(moves.places[:3], [exact[age] for age in sorted(exact)], rtol=1e-9)
        assert found.sure_until == np.inf


def test_a_formula_that_bounds_cannot_decide_is_sampled_and_hides_no_other():
    formulas = parse("sin(a) - q*sin(a)"), parse("1e-12 - (a - 7.3)^2")
    found = jax.jit(lambda q: sign_changes(Scope({name("q"): q}), formulas, AGE, lambda a: a, (1, 10), 3))(
        1.0
    )
    np.testing.assert_allclose(found.places, [7.3 - 1e-6, 7.3 + 1e-6, np.inf], rtol=1e-14)
    assert found.sure_until < 1.01


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("floor(a^2/3)", 3**0.5),
        ("a^2 <= 2", 2**0.5),
        ("abs(cos(a))", np.pi / 2),
        ("max(a^3, 2)", 2 ** (1 / 3)),
    ],
)
def test_the_march_brackets_the_first_switch_of_an_operation(text, exact):
    switch = algebra.switch_of(parse(text), AGE)
    march = March(
        lambda low, high: evidence_between(Scope({}), [switch], AGE, low, high), lambda _: 1e-12, 0.1
    )
    bracket = march.to_next_switch(*jnp.array([1.0, 50.0, 49.0]), jnp.zeros(1))
    assert bracket.is_found and bracket.low <= exact <= bracket.high <= exact + 1e-12


def test_inserted_edges_are_sorted_and_none_lies_beyond_the_last():
    for new in [0.5, 2.0, 9.0, np.inf], np.linspace(0.1, 5, 12):
        edges = np.array([0.0, 1, 2, 4])
        np.testing.assert_array_equal(inserted(edges, np.array(new)), np.sort([*edges, *np.minimum(new, 4)]))


def test_single_precision_finds_the_same_roots():
    with jax.enable_x64(False):
        found = jax.jit(ages_at("sin(2*pi*a) - q"))(np.float32(0.5))
    assert found.places.dtype == np.float32
    np.testing.assert_allclose(found.places, np.array([1, 5, 13, 17]) / 12, rtol=1e-5)
