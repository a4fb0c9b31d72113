"""Narrow, old, singular and heavy-tailed curves in age, and windows of a parameter, against closed forms."""

import math

import jax
import numpy as np
import pytest
from builders import flow, model_of
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import jaxepi
from jaxepi.age.resolution import AGE_RESOLUTIONS
from jaxepi.steady.problem import Steady

START = {"S": 1}


def renewal(kernel, removal="g", **parameters):
    """One closed population of 1, so that R0 is b times the integral of the kernel over the survival."""
    flows = flow("S", "I", rate=f"b*integral(I, {kernel})"), flow("I", None, rate=removal)
    return model_of("S I", *flows, **{"b": 1, "g": 0} | parameters)


def asked(model, question, names, age_resolution=1):
    """A compiled function of the parameters `names`, which may use one effort only."""
    steady = Steady(model, names.split(), START)
    compiled = jax.jit(
        lambda row: question(
            steady.at(dict(zip(names.split(), row, strict=True)), AGE_RESOLUTIONS[age_resolution])
        )
    )
    return lambda *row: compiled(np.array(row, float))


def assert_right(result, expected):
    assert result.status.code == 0
    assert result.value == pytest.approx(expected, rel=1e-8, abs=0)


def test_a_bump_with_no_visible_centre_is_found_at_any_age_or_the_point_is_not_ok():
    model = renewal("2*a*exp(-((a^2 - m^2)/w)^2)/(w*sqrt(pi)) + 1/(1 + a)^2", m=1, w=1)
    few_panels, many = (
        asked(model, lambda point: point.r0(), "m w g", age_resolution) for age_resolution in (0, 2)
    )
    for centre, width in (3, 0.01), (700, 1), (1e5, 1e5):
        assert_right(many(centre, width, 0), 2)
    assert few_panels(3, 1e-4, 1).status.code == jaxepi.Status.inaccurate


def test_a_weibull_rate_that_is_infinite_at_age_0_is_right_in_any_unit():
    r0 = asked(renewal("1", "k/s*(a/s)^(k - 1)", k=1, s=1), lambda point: point.r0(), "k s")
    for shape in 0.2, 0.5, 0.9:
        for scale in 1e-5, 5, 1e8:
            assert_right(r0(shape, scale), scale * math.gamma(1 + 1 / shape))


def test_a_comparison_that_holds_briefly_in_every_period_is_followed():
    r0 = asked(renewal("1 if sin(2*pi*a) > q else 0", q=0), lambda point: point.r0(), "q g")
    for level in 0.5, 1 - 1e-6:
        opens = math.asin(level) / (2 * math.pi)
        assert_right(r0(level, 1), (math.exp(-opens) - math.exp(opens - 0.5)) / (1 - math.exp(-1)))
    assert r0(0.5, 1e-3).status.code == jaxepi.Status.inaccurate


def test_growth_may_lie_far_below_minus_the_removal_rate_or_nobody_may_be_removed():
    kernel = "c^2*a*exp(-c*a) if c > 0 else exp(-log(a/5)^2/0.02)/(a*0.1*sqrt(2*pi))"
    growth = asked(renewal(kernel, c=1), lambda point: point.growth_rate(), "b c g")
    for r0 in 1e-20, 1e-6, 0.3, 40:
        for fading, removal in (0.5, 0.1), (0.5, 0), (6e-6, 1e-6), (2e4, 0):
            assert_right(growth(r0, fading, removal), fading * (math.sqrt(r0) - 1) - removal)

    def discounted(rate):
        return quad(lambda z: norm.pdf(z) * np.exp(-rate * 5 * np.exp(0.1 * z)), -12, 12, epsrel=1e-12)[0]

    assert_right(growth(0.5, 0, 0), brentq(lambda rate: 0.5 * discounted(rate) - 1, -0.3, 0, xtol=1e-14))


def test_a_root_beside_a_pole_is_found_where_the_oldest_cases_leave_far_more_slowly_than_most():
    growth = asked(renewal("1", "g + 0.5/(1 + a)"), lambda point: point.growth_rate(), "b g")
    assert_right(growth(1e-12, 0.03), -0.03)
    barely = growth(1e-12, 1e-3)
    assert barely.status.code == jaxepi.Status.inaccurate
    assert barely.value == pytest.approx(-1e-3, rel=1e-6)


def test_an_outbreak_grows_though_its_mean_generation_time_is_infinite():
    growth = asked(renewal("1", "k/(1 + a)", k=2), lambda point: point.growth_rate(), "b k")

    def discounted(rate, power):
        return quad(lambda age: math.exp(-rate * age) * (1 + age) ** -power, 0, np.inf, epsrel=1e-12)[0]

    def exact(b, power):
        return brentq(lambda rate: b * discounted(rate, power) - 1, 0.01, 50, xtol=1e-14)

    for b, power in (1, 1.5), (20, 1.2):
        assert_right(growth(b, power), exact(b, power))


def test_cases_that_no_longer_infect_do_not_hold_the_decline_back():
    flows = flow("S", "I", rate="b*I/(S + I + H)"), flow("I", "H", rate=1), flow("H", None, rate=0.01)
    model = model_of("S I H", *flows, infected="I H", b=1)
    assert_right(asked(model, lambda point: point.growth_rate(), "b")(0.25), -0.75)


@pytest.mark.parametrize(
    ("rate", "lowest"),
    [
        ("0.5 + T/1e5 + exp(-((T - c)/0.01)^2)", None),
        ("2 if 1e-3 > (T - c)*(T - c) else 0.5", lambda centre: centre - math.sqrt(1e-3)),
    ],
)
def test_a_narrow_window_is_found_from_any_present_value(rate, lowest):
    def on_the_slope(centre):
        return brentq(lambda x: x / 1e5 + math.exp(-(((x - centre) / 0.01) ** 2)) - 0.5, centre - 1, centre)

    model = model_of("S I", flow("S", "I", rate=f"({rate})*I"), flow("I", None, rate=1), T=1, c=1)
    critical = asked(model, lambda point: point.critical("T"), "T c")
    for centre in 0.3, 27, 4000:
        for present in 0, 20, 1e6:
            assert_right(critical(present, centre), (lowest or on_the_slope)(centre))


def test_a_start_may_be_a_density_in_seconds():
    model = model_of("S I", flow("S", "I", rate="2*I"), flow("I", None, rate=1))
    assert jaxepi.r0(model, initial={"S": "exp(-a/2e9)/2e9"}) == pytest.approx(2, rel=1e-7)


@pytest.mark.parametrize("keep_age", [False, True])
def test_a_rate_that_is_zero_over_zero_at_age_0_has_its_limit(keep_age):
    flows = [
        flow(None, "S", total=1),
        flow("S", "V", after=1e-12, keep_age=keep_age),
        flow("V", None, rate="0.1*a/(1 - exp(-a))"),
        flow("V", "I", rate="I"),
        flow("I", None, rate=1),
    ]

    def survival(age):
        return np.exp(-quad(lambda a: -0.1 * a / np.expm1(-a), 0, age)[0])

    assert jaxepi.r0(model_of("S V I", *flows)) == pytest.approx(quad(survival, 0, 40)[0], rel=1e-8)
