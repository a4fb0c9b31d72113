"""The optimiser alone, on problems whose answers are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxepi.engine.device import Device
from jaxepi.search.local import Local
from jaxepi.search.multistart import Search, rows
from jaxepi.search.quadratic import solve_quadratic


def solved(functions, bounds, noise=0.0):
    """`functions` gives the objective, and then constraints that are met at 0 or less."""

    def stacked(x):
        return jnp.stack([value + 0 * x[0] for value in functions(*x)])

    both = jax.jit(jax.vmap(lambda x: (stacked(x), jax.jacfwd(stacked)(x))))
    generator = np.random.default_rng(0)

    def look(_points, places, _is_rough):
        values, slopes = (
            np.array(part)[: len(places)] for part in both(np.resize(places, (32, len(bounds))))
        )
        sizes = np.abs(values) + (np.arange(values.shape[1]) > 0)
        with np.errstate(invalid="ignore"):
            blur = (noise + 1e-12) * (sizes + np.nan_to_num(np.abs(slopes * places[:, None]).sum(-1)))
        values += noise * sizes * generator.uniform(-0.3, 0.3, values.shape)
        return Local(values, slopes * (1 + 30 * noise * generator.normal(size=slopes.shape)), sizes, blur)

    search = Search(dict(enumerate(bounds)), 1, (1e-6, 1e-3) if noise else (1e-8, 1e-4), Device())
    walkers, point = search.starts({}, 32), np.arange(1)
    places = search.explored(look, walkers, look(point, walkers.trial, True), 5)
    return rows(search.settled(look, point, search.descend(look, point, places)), 0)


def r0(x, y):
    """Of two coupled groups. It is 1 where (x - 8)(y - 2) = 4."""
    first, second = 9 / (1 + x), 3 / (1 + y)
    return (first + second) / 2 + jnp.sqrt((first - second) ** 2 / 4 + 4 / (1 + x) / (1 + y))


def excess(x, y):
    return jnp.maximum(1 - (1 + x) * (1 + y) / 8, 0)


WIDE = [(0, 50)] * 2
PROBLEMS = {
    "a curved valley": (lambda x, y: (100 * (y - x**2) ** 2 + (1 - x) ** 2, -1), [(-5, 5)] * 2, (1, 1)),
    "a curved constraint": (lambda x, y: (x + y, r0(x, y) - 1), WIDE, (10, 4)),
    "very wide bounds": (lambda x, y: (x + y, r0(x, y) - 1), [(0, 1e9)] * 2, (10, 4)),
    "unlike scales": (
        lambda x, y: (1e20 * x + 1e7 * y, r0(1e8 * x, 1e-5 * y) - 1),
        [(0, 1), (0, 1e9)],
        (1e-7, 4e5),
    ),
    "a kink in the constraint": (
        lambda x, y: (x + y, jnp.maximum(9 / (1 + x), 3 / (1 + y)) - 1),
        WIDE,
        (8, 2),
    ),
    "a kink in the objective": (
        lambda x, y: (jnp.maximum(9 / (1 + x), 3 / (1 + y)), x + y - 10),
        WIDE,
        (8, 2),
    ),
    "a curved kink": (lambda x, y: (x + 2 * y + 100 * excess(x, y), -1), WIDE, (3, 1)),
    "a constraint that is flat where it is met": (lambda x, y: (x + 2 * y, excess(x, y)), WIDE, (3, 1)),
    "two corners, infinitely steep": (lambda x, y: (x**0.5 + 1.1 * y**0.5, 1 - x - y), WIDE, (1, 0)),
    "a product": (lambda x, y: (x * y, 1 / x + 4 / y - 1), [(0, 100)] * 2, (2, 8)),
    "both on bounds": (lambda x, y: (y - x, -1), WIDE, (50, 0)),
    "nothing to pay": (lambda x, y: (x + y, r0(x, y) - 100), WIDE, (0, 0)),
    "no budget": (lambda x, y: (r0(x, y), x + y), WIDE, (0, 0)),
}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_finds_the_known_minimum_with_and_without_noise(problem):
    functions, bounds, answer = PROBLEMS[problem]
    for noise, within in ((0, 1e-4), (1e-8, 5e-3)):
        best = solved(functions, bounds, noise)
        assert best.is_converged
        assert best.violations == 0
        np.testing.assert_allclose(best.places, answer, rtol=within)


@pytest.mark.parametrize(
    "constraint", [lambda x, y: r0(x, y) - 1, lambda x, y: (x - 1) ** 2 + (y - 2) ** 2 + 0.01]
)
def test_an_infeasible_problem_ends_at_its_least_violation(constraint):
    best = solved(lambda x, y: (x + y, constraint(x, y)), [(0, 5)] * 2)
    assert best.is_converged
    assert best.violations == pytest.approx(min(constraint(5.0, 5.0), constraint(1.0, 2.0)))


@pytest.mark.parametrize("edge", [lambda x: 10 * (x < 1), lambda x: 0 * jnp.log(x - 1)])
def test_a_jump_or_the_edge_of_the_values_is_no_minimum(edge):
    best = solved(lambda x, y: (x + y + edge(x), -1), WIDE)
    assert not best.is_converged
    assert best.values == pytest.approx(1, abs=1e-3)


def test_a_budget_is_shared_among_twelve_also_where_all_meet_in_a_kink():
    paces = np.linspace(0.3, 3, 12)
    worst = solved(lambda *x: (jnp.exp(-paces * jnp.array(x)).max(), sum(x) - 4), [(0, 5)] * 12)
    assert worst.is_converged
    np.testing.assert_allclose(worst.places, 4 / paces / (1 / paces).sum(), rtol=1e-4)

    total = solved(lambda *x: (jnp.exp(-paces * jnp.array(x)).sum(), sum(x) - 4), [(0, 5)] * 12)
    level = paces[-1] * np.exp(-paces[-1] * total.places[-1])
    np.testing.assert_allclose(total.places, np.maximum(np.log(paces / level) / paces, 0), atol=1e-5)
    assert total.places.sum() == pytest.approx(4)


def test_quadratic_programs_agree_with_scipy():
    generator, solve = np.random.default_rng(0), jax.jit(solve_quadratic)
    for _ in range(5):
        root, slope = generator.normal(size=(4, 2)), generator.normal(size=4)
        normals = np.vstack([generator.normal(size=(3, 4)), np.eye(4), -np.eye(4)])
        place, prices = solve(root @ root.T, slope, normals, np.ones(11), np.zeros(4))
        inside = {"type": "ineq", "fun": lambda z, normals=normals: 1 - normals @ z}
        expected = minimize(
            lambda z, r, s: (z @ r) @ (z @ r) / 2 + s @ z,
            np.zeros(4),
            (root, slope),
            constraints=inside,
            tol=1e-12,
        )
        np.testing.assert_allclose(place, expected.x, atol=1e-5)
        np.testing.assert_allclose(root @ root.T @ place + slope + normals.T @ prices, 0, atol=1e-8)
