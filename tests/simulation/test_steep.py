"""Rates that are infinite at age 0, nearly fixed stays, narrow kernels, and deep troughs, all on age cells."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import flow, model_of, open_model_of
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.signal import lfilter

from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.resolution import MESHES, Resolution, limits
from jaxepi.simulation.section import Simulate


def means(curve, step, count):
    """Over each step from age 0. The nodes crowd towards its start, where the curve may be infinite."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    shares = (nodes + 1) / 2
    return curve(step * (np.arange(count)[:, None] + shares**4)) @ (2 * weights * shares**3)


def outbreak(contacts, weights, first, step):
    """A renewal equation on a fine grid: the susceptible after each step, where S' = -contacts*S*J.

    J weighs past cases by the `means` of their infectivity.
    """
    count = len(weights)
    # The mean weight during a step, of cases that were spread over an earlier one.
    spread = ((np.append(0, weights[:-1]) + weights) / 2)[::-1].copy()
    susceptible, cases = np.ones(count + 1), np.zeros(count)
    for now in range(count):
        earlier = first * weights[now] + cases[:now] @ spread[count - 1 - now : -1]
        for _ in range(5):
            cases[now] = -susceptible[now] * np.expm1(-contacts * step * (earlier + spread[-1] * cases[now]))
        susceptible[now + 1] = susceptible[now] - cases[now]
    return susceptible


def at_one_level(model, level, **simulate):
    """A function from times and parameters to the saved columns. One level costs one compilation."""

    @jax.jit
    def solve(times, values):
        simulation = Simulation(model, list(values), Simulate(**simulate))
        return simulation.solve(values, times, Resolution(MESHES[level]), jnp.asarray(limits(1e-4, level)))

    def columns(times, **values):
        found = solve(np.asarray(times, float), {name: float(value) for name, value in values.items()})
        assert found.status == 0 and found.quadrature_error < 1e-6
        return np.asarray(found.saved).T

    return columns


def test_a_weibull_latency_of_any_shape_in_any_units():
    flows = (
        flow("S", "E", rate="2.5*I/(people*day)"),
        flow("E", "I", rate="k/(4*day)*(a/(4*day))^(k-1)"),
        flow("I", "R", rate="0.5/day"),
    )
    model = model_of("S E I R", *flows, infected="E I", k=1, day=1, people=1)
    columns, step = at_one_level(model, 1, initial={"S": "people", "E": "0.02*people"}), 1 / 250
    for shape in (0.25, 0.5, 0.9, 3, 63):
        latent = means(lambda ages, k=shape: np.exp(-((ages / 4) ** k)), step, 30 * 250)
        # Those who have recovered follow R' = (1 - latent - R)/2.
        recovered = lfilter([step / 2], [1 + step / 4, step / 4 - 1], 1 - latent)
        infectious = 1 - latent - (recovered + np.append(0, recovered[:-1])) / 2
        exact = outbreak(2.5, infectious, 0.02, step)[::250]
        for day, people in ((1, 1), (86400, 1e9), (1e-6, 1e-9)):
            found = columns(np.arange(31) * day, k=shape, day=day, people=people) / people
            np.testing.assert_allclose(found[0], exact, atol=3e-5)
            np.testing.assert_allclose(found.sum(0), 1.02, rtol=1e-9)


@pytest.mark.slow
def test_early_failure_of_pulses_of_a_first_density_and_before_an_after():
    def survival(ages, shape):
        return np.exp(-((np.maximum(ages, 0) / 2) ** shape))

    flows = (
        flow("S", "V", fraction=0.5, first=3, every=4.5),
        flow(None, "V", total=0.1),
        flow(["V", "W"], None, rate="k/2*(a/2)^(k-1)"),
        flow("W", None, after=40),
        flow("I", None, rate=1),
    )
    columns = at_one_level(model_of("S V W I", *flows, k=1), 1, initial={"S": 1, "W": "exp(-a)"})
    times = np.arange(13.0)
    for shape in (0.25, 0.7):
        found, ages = columns(times, k=shape), times[:, None] - [3, 7.5, 12]
        pulsed = ((ages >= 0) * survival(ages, shape)) @ [0.5, 0.25, 0.125]
        born = [0.1 * quad(survival, 0, time, (shape,))[0] for time in times]
        np.testing.assert_allclose(found[1], pulsed + born, atol=1e-4)

        def staying(age, time, shape=shape):
            return np.exp(-age) * survival(age + time, shape) / survival(age, shape)

        np.testing.assert_allclose(found[2], [quad(staying, 0, 25, (time,))[0] for time in times], atol=3e-4)


def test_a_narrow_generation_time():
    kernel = "exp(-log(a/4)^2/(2*s^2))/(a*s*sqrt(2*pi))"
    model = model_of("S I", flow("S", "I", rate=f"2.5*integral(I, {kernel})"), s=1)
    columns = at_one_level(model, 2, initial={"S": 1, "I": 1e-6})
    for width in (0.6, 0.02):
        exact = outbreak(2.5, means(stats.lognorm(width, scale=4).pdf, 1 / 250, 70 * 250), 1e-6, 1 / 250)
        np.testing.assert_allclose(columns(np.arange(71), s=width)[0], exact[::250], atol=1e-4)


def test_an_outbreak_returns_from_a_deep_trough():
    """Nobody recovers, so those who still infect fall far below the rest of their compartment."""
    rate = "3*integral(I, c/2*exp(-c*a) + c*exp(-2*c*a))"
    model = open_model_of("S I", flow("S", "I", rate=rate), death=0.02, c=1)
    columns, times = at_one_level(model, 2, initial={"S": 1, "I": 0.01}), np.arange(51)

    def slopes(_, state, c):
        susceptible, log_pressure, slow_share = state
        growth = c * (4.5 * susceptible + slow_share - 2) - 0.02
        change = 0.02 - 0.02 * susceptible - 3 * susceptible * np.exp(min(log_pressure, 5))
        return change, growth, 1.5 * c * susceptible - (c + 0.02 + growth) * slow_share

    for c, trough in ((9, 1e-30), (30, 1e-100)):
        start = [1, np.log(0.015 * c), 1 / 3]
        exact = solve_ivp(slopes, (0, 50), start, "DOP853", times, args=(c,), rtol=1e-10, atol=1e-10).y
        assert exact[1].min() < np.log(trough) and np.diff(exact[0])[20:].min() < -0.1
        np.testing.assert_allclose(columns(times, c=c)[0], exact[0], atol=1e-5)
