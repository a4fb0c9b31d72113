"""The adaptive propagator in age, against closed forms and SciPy."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import flow, model_of
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import gammaincc

from jaxepi.age.dense import DenseRequest, values_of
from jaxepi.age.family import integrate
from jaxepi.age.propagator import densities
from jaxepi.age.resolution import AGE_RESOLUTIONS
from jaxepi.equations.lowering import lower
from jaxepi.equations.transport import Transport, amount_in
from jaxepi.model.expression import ONE
from jaxepi.model.names import Resolver
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import accuracy, regularisation


class Family:
    """People who enter the first of some compartments. Slot 0 is the time in each, and slot 1 a weight in the last."""

    def __init__(self, members, parameters, *flows, weight="1", is_discounted=False):
        self.members, self.parameters, self.is_discounted = members.split(), parameters.split(), is_discounted
        reading = flow(None, "I", total=f"integral({self.members[-1]}, {weight})")
        model = model_of(f"{members} I", *flows, reading, **dict.fromkeys(self.parameters, 1))
        self.equations = lower(Resolver(model, self.parameters))
        self.integrals = jax.jit(self._integrals)

    def operator(self, row):
        equations, scope = self.equations, Scope.of(dict(zip(self.parameters, row, strict=False)))
        exits = [one for one in equations.flows if one.source in self.members]
        weights = {
            name: [ONE, *(node.args[0] for node in equations.compartments[name].integrals)]
            for name in self.members
        }
        discounts = dict.fromkeys(self.members, row[-1] if self.is_discounted else regularisation())
        moves = [one for one in exits if equations.carries_age(one)]
        amounts = dict.fromkeys(exits, amount_in(scope))
        return Transport(equations, scope, amounts, moves, weights, discounts).operator(30)

    def _integrals(self, row):
        found = integrate(self.operator(row), jnp.eye(1, len(self.members)), AGE_RESOLUTIONS[1])
        return found._replace(values=found.values[:, 0])

    def __call__(self, *row):
        return self.integrals(np.array(row, float))


def assert_right(found, place, expected, rel=1e-9):
    assert found.values[place] == pytest.approx(expected, rel=rel, abs=0)
    assert found.errors[place] <= accuracy()
    assert not found.faults.any()


TIME, WEIGHT = (0, 0), (1, -1)


@cache
def weibull():
    return Family("V", "k s p", flow("V", None, rate="k/s*(a/s)^(k - 1)"), weight="(a/s)^p")


@pytest.mark.parametrize("shape", [0.2, 0.5, 1, 3, 40])
@pytest.mark.parametrize("scale", [1e-5, 5, 1e8])
def test_weibull_moments_with_poles_at_age_0(shape, scale):
    for power in (-0.95, 0.5, 3):
        found = weibull()(shape, scale, power)
        assert_right(found, TIME, scale * math.gamma(1 + 1 / shape))
        if shape > 0.2 or power > 0:  # two strong poles together are no pure power, even at the youngest age
            assert_right(found, WEIGHT, scale / shape * math.gamma((power + 1) / shape), rel=1e-8)


def test_a_weight_that_is_not_integrable_at_age_0_is_vast():
    assert weibull()(1, 1, -1).values[WEIGHT] > 1e50


def test_a_gamma_stay_has_its_mean_and_variance():
    stay = Family("V", "m sd", flow("V", None, after={"gamma": {"mean": "m", "sd": "sd"}}), weight="2*a")
    for mean, deviation in (5, 10), (5, 2), (300, 3):
        assert_right(stay(mean, deviation), TIME, mean)
        assert_right(stay(mean, deviation), WEIGHT, mean**2 + deviation**2)


def test_a_pareto_tail_is_summed_to_infinity_and_an_endless_stay_is_ended_by_the_regularisation():
    pareto = Family("V", "k", flow("V", None, rate="k/(1 + a)"), weight="1/(1 + a)^2")
    for index in 1.05, 1.5, 4:
        assert_right(pareto(index), TIME, 1 / (index - 1), rel=1e-8)
    assert_right(pareto(0), TIME, 1 / regularisation(), rel=1e-8)
    assert_right(pareto(0), WEIGHT, 1)
    assert pareto(0.5).errors[TIME] > accuracy()


def test_narrow_bumps_in_a_rate_and_in_a_weight_are_found_at_any_age():
    def bump(centre):  # of area 1, with no centre that the formula shows
        return f"2*a*exp(-((a^2 - {centre}^2)/w)^2)/(w*sqrt(pi))"

    bumps = Family("V", "m w", flow("V", None, rate=bump("m")), weight=bump("(2*m)"))
    for centre, width in (3, 1e-3), (700, 1), (1e5, 1e5):
        assert_right(bumps(centre, width), WEIGHT, math.exp(-1), rel=1e-8)


def test_a_wave_is_followed_until_the_budget_is_spent_and_then_the_error_says_so():
    wave = Family("V", "g", flow("V", None, rate="g"), weight="1 + cos(a)")
    assert_right(wave(0.02), WEIGHT, 1 / 0.02 + 0.02 / (1 + 0.02**2))
    assert wave(1e-6).errors[WEIGHT] > accuracy()


def test_a_hazard_that_is_infinite_at_the_end_of_the_stay():
    uniform = Family(
        "V", "T", flow("V", None, rate="1/(T - a)"), flow("V", None, after="T"), weight="1/(T - a)"
    )
    assert_right(uniform(5), TIME, 2.5)
    assert_right(uniform(5), WEIGHT, 1, rel=1e-8)


def test_a_negative_discount_is_made_up_for_by_a_fading_weight():
    fading = Family("V", "c", flow("V", None, rate=0.1), weight="a*exp(-c*a)", is_discounted=True)
    for discount in 3, -0.1, -0.5, -0.59999:
        assert_right(fading(0.5, discount), WEIGHT, (0.6 + discount) ** -2, rel=1e-8)
    assert fading(0.5, -0.5).values[TIME] > 1e50
    assert fading(0.5, -0.61).values[WEIGHT] > 1e50


def test_a_rate_that_turns_negative_is_a_fault_only_if_anyone_lives_to_see_it():
    falling = Family("V", "x", flow("V", None, rate="x - a"), flow("V", None, after=200))
    assert falling(1).faults.any()
    assert not falling(100).faults.any()


def test_a_rate_that_is_negative_only_by_rounding_beside_age_0_is_valid():
    rising = Family("V", "w", flow("V", None, rate="w*(1 - exp(-a) - a*exp(-a))"))
    expected = quad(lambda a: math.exp(2 - a - (2 + a) * math.exp(-a)), 0, 60, epsrel=1e-12)[0]
    assert_right(rising(1), TIME, expected)


@cache
def chain():
    """Both rates are multiples of the age, so in the variable a^2/2 the matrix is constant."""
    flows = flow("E", "F", rate="p*a", keep_age=True), flow("F", "E", rate="q*a", keep_age=True)
    return Family("E F", "p q g", *flows, flow("F", None, rate="g*a"), weight="a")


@pytest.mark.parametrize("rates", [(1, 0, 2), (0.3, 2, 0.01), (1e6, 0, 1), (1, 0, 1e7), (1e3, 1e3, 1)])
def test_two_states_at_any_stiffness(rates):
    p, q, g = rates
    matrix = np.array([[-p, p], [q, -q - g]])
    time = quad(
        lambda log: math.exp(log) * expm(matrix * math.exp(2 * log) / 2)[0, 0], -40, 6, limit=400, epsabs=0
    )
    assert_right(chain()(*rates), WEIGHT, 1 / g)
    assert_right(chain()(*rates), TIME, time[0], rel=1e-8)


def test_a_dose_and_the_end_of_a_stay_with_their_derivatives():
    dosed = Family(
        "S V",
        "due share end",
        flow("S", "V", fraction="share", at_age="due", keep_age=True),
        flow("S", None, rate="a"),
        flow("V", None, rate="a"),
        flow("V", None, after="end"),
        weight="a",
    )

    def exact(row):
        """The weight in V, and those who reach its end. Whoever comes later than that leaves at once."""
        due, share, end = row
        leaving = jnp.exp(-(jnp.maximum(due, end) ** 2) / 2)
        return share * jnp.stack([jnp.exp(-(due**2) / 2) - leaving, leaving])

    def in_vaccinated(row):
        integrals = dosed.integrals(row)
        return integrals.values[1:, 1], integrals

    found = jax.jit(jax.jacfwd(in_vaccinated, has_aux=True))
    for row in np.array([(0.5, 0.3, 2), (0.5, 0, 2), (1.5, 0.3, 1)]):
        derivatives, integrals = found(row)
        np.testing.assert_allclose(integrals.values[1:, 1], exact(row), rtol=1e-9, atol=1e-15)
        np.testing.assert_allclose(derivatives, jax.jacfwd(exact)(row), rtol=1e-8, atol=1e-12)
        assert integrals.errors[1:, 1].max() <= accuracy()


def test_derivatives_by_a_breakpoint_and_by_a_rate_of_0():
    waning = Family("V", "T w", flow("V", None, rate="0.01 + (w*(a - T)/(1 + a - T) if a > T else 0)"))
    derivatives = jax.jit(jax.jacfwd(lambda row: waning.integrals(row).values[TIME]))

    def later(rate, factor=lambda a: 1):
        return quad(
            lambda a: factor(a) * math.exp(-(0.01 + rate) * a) * (1 + a) ** rate, 0, np.inf, epsrel=1e-12
        )[0]

    for rate in 0.3, 0:
        by_start = 1 - 0.01 * later(rate)
        by_rate = later(rate, lambda a: math.log1p(a) - a)
        expected = math.exp(-0.05) * np.array([by_start, by_rate])
        np.testing.assert_allclose(derivatives(np.array([5.0, rate])), expected, rtol=1e-8, atol=1e-10)


def test_dense_output_follows_the_survival_and_loses_nobody_at_a_pole():
    stay = Family("V", "sd", flow("V", None, after={"gamma": {"mean": 5, "sd": "sd"}}))
    request = DenseRequest(room=40, tolerance=1e-8, depth=25, further_depth=25, timescale=1.0)
    dense = jax.jit(lambda row: densities(stay.operator(row), jnp.eye(1), request))
    nodes = np.linspace(0, 1, 7)
    for deviation in 1.0, 10.0:
        found, shape = dense(np.array([deviation])), (5 / deviation) ** 2
        widths = np.diff(found.edges)
        ages = found.edges[:-1, None] + widths[:, None] * nodes
        misfit = values_of(found.series, nodes)[0, 0, 0] - gammaincc(shape, ages * shape / 5)
        assert found.is_complete
        assert np.abs(misfit[widths > 0.01]).max() < 1e-6
        assert widths @ found.series[:, 0, 0, 0, 0] == pytest.approx(5, rel=1e-8)


def test_single_precision():
    with jax.enable_x64(False):
        found = weibull().integrals(np.array([0.5, 5, 1], np.float32))
        assert_right(found, TIME, 10, rel=2e-5)
        assert_right(found, WEIGHT, 60, rel=2e-5)
        assert_right(chain().integrals(np.array([3, 1, 0.5], np.float32)), WEIGHT, 2, rel=2e-5)
