"""One step of each Runge-Kutta pair, and the history that is written from steps, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi.simulation.history import Channel, History, RowFormat, Window
from jaxepi.simulation.methods import implicit, runge_kutta
from jaxepi.simulation.methods.kennedy_carpenter import KENNEDY_CARPENTER
from jaxepi.simulation.methods.runge_kutta import Derivatives
from jaxepi.simulation.methods.tsitouras import TSITOURAS


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def orders(errors, length):
    """From the errors at one length of step and at half of it."""
    coarse, fine = np.abs(jax.jit(jax.vmap(errors))(np.array([length, length / 2])))
    return np.log2(coarse / fine)


@pytest.mark.parametrize(
    ("method", "tableau"), [(runge_kutta.step, TSITOURAS), (implicit.step, KENNEDY_CARPENTER)]
)
def test_a_pair_has_its_order_and_all_that_is_read_from_a_step_has_one_less(method, tableau):
    """Each local error is one power of the step smaller than the order. The system is not linear, nor autonomous."""

    def exact(t):
        x = 1 / (1 + t + t**2 / 2)
        return jnp.stack([x, jnp.exp(2 * (jnp.arctan(1 + t) - jnp.pi / 4))])

    def errors(length):
        def field(state, share):
            x, y = state["u"]
            return Derivatives({"u": jnp.stack([-(x**2) * (1 + share * length), x * y])}, {"xy": x * y}, {})

        step = method(tableau, field, {"u": exact(0.0)}, length)
        of_channel = jnp.polyval(jnp.stack(step.cubic(step.stages.channels["xy"])[::-1]), 0.4)
        found = [
            step.end()["u"] - exact(length),
            step.dense_output(0.4)["u"] - exact(0.4 * length),
            length * step.error(step.stages.rates["u"]),
            length * (of_channel - exact(0.4 * length).prod()),
        ]
        return jnp.stack([jnp.abs(error).max() for error in found])

    power = tableau.order
    assert orders(errors, 0.02) == pytest.approx([power + 1, power, power, power], abs=0.3)


def test_the_implicit_pair_and_its_dense_output_follow_a_slow_solution_beside_any_fast_rate():
    """The equation of Prothero and Robinson (1974), from a start that misses the slow solution a little."""

    def errors(rate):
        def field(state, share):
            return Derivatives(
                {"y": -rate * (state["y"] - jnp.cos(0.1 * share)) - jnp.sin(0.1 * share)}, {}, {}
            )

        step = implicit.step(KENNEDY_CARPENTER, field, {"y": jnp.asarray(1 + 1e-6)}, jnp.asarray(0.1))
        return step.end()["y"] - jnp.cos(0.1), step.dense_output(0.4)["y"] - jnp.cos(0.04)

    at_end, inside = np.abs(jax.jit(jax.vmap(errors))(np.array([1e6, 1e9])))
    assert at_end.max() < 1e-9 and inside.max() < 1e-5


FORMAT = RowFormat((Channel("wave"), Channel("cases", is_scaled=True)))


def wave(t):
    return jnp.sin(t) + 2


def after_steps(length, count, delay, rows=16):
    """The window after so many equal steps. The cases are the wave too, but held in a unit that grows as exp(t)."""

    def advance(number, history):
        start = number * length
        values = wave(start + TSITOURAS.nodes * length)
        cubic = tuple(TSITOURAS.cubic @ values)
        polynomials = {"wave": cubic, "cases": tuple(term * jnp.exp(-start) for term in cubic)}
        row = FORMAT.row(start, start + length, 1.0 * number, start, polynomials)
        cursor = Window(history, FORMAT, "lag", delay).cursor_at(start + length)
        rejected = history.appended(row + 1, jnp.asarray(False), {"lag": cursor + 1})
        return rejected.appended(row, jnp.asarray(True), {"lag": cursor})

    history = jax.lax.fori_loop(0, count, advance, History.empty(FORMAT.width, rows, {"lag": delay}))
    return Window(history, FORMAT, "lag", delay)


def test_the_history_is_read_to_order_four_after_its_ring_has_wrapped():
    def errors(length):
        now, delay = 1.0, 7.3 * length
        window, time = after_steps(length, jnp.round(now / length).astype(int), delay), now + 1.6 * length
        cases = window.read("cases", time, time, jnp.asarray(now)) * jnp.exp(now)
        delayed = jnp.stack([window.read("wave", time, time, 0.0), cases]) - wave(time - delay)
        return jnp.append(delayed, window.forecast("wave", time, 0.0) - wave(time))

    assert orders(errors, 0.025) == pytest.approx([4, 4, 4], abs=0.2)


def test_a_window_tells_when_its_rows_come_round_and_when_they_are_lost():
    window = after_steps(1.0, 20, 7.5)
    times, discontinuities = window.delayed_starts()
    np.testing.assert_array_equal(times, [19.5, 20.5, 21.5, 22.5])
    np.testing.assert_array_equal(discontinuities, [12, 13, 14, 15])
    assert window.runs_out() == 23.5 and not window.is_overrun
    assert after_steps(1.0, 20, 17.5).is_overrun
