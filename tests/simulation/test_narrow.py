"""No feature of a formula may be stepped over. Each compartment here decays by the integral of one, which is known."""

import jax
import jax.numpy as jnp
import numpy as np
from builders import flow, model_of
from scipy.special import i0e

import jaxepi


def finals(points, names):
    assert (points.status == "ok").all(), points.cause.tolist()
    return -np.log(points[[f"final_{name}" for name in names]].to_numpy())


def test_bursts_and_campaigns_of_any_width(run):
    shapes = {
        "Hard": "cos(2*pi*(t - 0.3)) > cos(pi*sqrt(width))",  # 2,000 crossings
        "Bell": "exp(-((t - 313.7)/width)^2)/width",
        "Box": "(tanh(9*(t - 600)/width) - tanh(9*(t - 600 - width)/width))/2/width",
        "Tail": "width/(width^2 + (t - 777)^2)/pi",
        "Crest": "exp((cos(2*pi*(t - 30)/200) - 1)/width)/sqrt(width)/1000",
        "Level": "max(sin(t/200), same*sin(t/200))^2/1000",  # a switch that bounds cannot rule out
    }
    flows = [
        flow(name, None, rate=f"{'1e-3/sqrt(width)' if name == 'Hard' else 1}*({shape})")
        for name, shape in shapes.items()
    ]
    model = model_of(" ".join(shapes) + " I", *flows, flow("I", None, rate=0), width=1, same=1)
    width = np.array([1e-2, 1e-6])
    simulate = {"until": 1000, "every": 500, "initial": dict.fromkeys(shapes, 1)}
    points = run(model, grid={"width": width, "same": [1]}, simulate=simulate).points
    exact = [1, np.sqrt(np.pi), 1, 1, i0e(1 / width) / np.sqrt(width), 0.5 - np.sin(10) / 20]
    np.testing.assert_allclose(finals(points, shapes), np.transpose(np.broadcast_arrays(*exact)), atol=2e-4)


def test_features_before_the_start_and_in_the_life_of_a_cohort(one_run):
    model = model_of(
        "Past Lagged Aged Weighed H I",
        flow("Past", None, rate="lag(H, 20)"),
        flow("Lagged", None, rate="lag(I*(abs(t^2 - 49) < 14*width), 20)/width/4"),
        flow("Aged", None, rate="exp(-((a + t - 62)/width)^2)/width"),
        flow("Weighed", None, rate="integral(Aged, (a + t/2 > 15)*(a + t/2 < 15 + width))/width"),
        flow("I", None, rate=0),
        width=1,
    )
    names = ["Past", "Lagged", "Aged", "Weighed"]
    history = {"H": "exp(-((t + 3)/width)^2)/width"}
    solution_at = jax.jit(
        one_run(model, ("width",), [100], initial=dict.fromkeys([*names, "I"], 1), history=history)
    )
    for width in (1e-2, 1e-5):
        found = -np.log(solution_at(np.array([width])).saved[-1, :4])
        np.testing.assert_allclose(found, [np.sqrt(np.pi), 1, np.sqrt(np.pi) / 2, 2 / 3], atol=2e-4)


def test_a_function_that_hides_its_inside_is_seen_between_saved_times():
    model = model_of(
        "I", flow("I", None, rate="burst"), burst=lambda t: jnp.exp(-(jnp.arctan(t * t - 4e3) ** 2) * 20) * t
    )
    path = jaxepi.simulate(model, until=100, every=0.01, initial={"I": 1})
    grid = np.linspace(-2, 2, 4001)
    assert path.status == "ok"
    np.testing.assert_allclose(
        -np.log(path["I"][-1]), np.trapezoid(np.exp(-20 * np.arctan(grid) ** 2), grid) / 2, atol=2e-4
    )


def test_a_stop_of_the_event_detector_just_short_of_a_pulse_does_not_stop_time(one_run):
    """Halving and doubling the stretch to a pulse can end a rounding error before it."""
    model = model_of(
        "S I",
        flow("S", None, fraction=0.3, first="first", every=25),
        flow("S", None, rate="exp(-(50/(pi*width)*sin(pi*(t - onset)/50))^2)/width"),
        flow("I", None, rate=0),
        first=1,
        onset=1,
        width=1,
    )
    first, onset, width = np.random.default_rng(0).uniform([1, 5, 1e-3], [24, 45, 1e-1], (400, 3)).T
    solution_at = one_run(model, ("first", "onset", "width"), [100], initial={"S": 1})
    found = jax.lax.map(solution_at, np.transpose([first, onset, width]))
    assert not found.status.any(), found.status.nonzero()
    doses = 100 / width * i0e((50 / (np.pi * width)) ** 2 / 2)
    np.testing.assert_allclose(found.saved[:, -1, 0], 0.7**4 * np.exp(-doses), rtol=1e-4)
