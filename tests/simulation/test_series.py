"""Years of daily rows, against their exact integrals."""

import jax
import numpy as np
from scipy.integrate import cumulative_trapezoid

import jaxepi

DAYS = np.arange(-30.0, 3650)
RANDOM = np.random.default_rng(3)
DOSES = np.where(RANDOM.random(len(DAYS)) < 0.01, 500 * RANDOM.random(len(DAYS)), 0)  # campaigns of one day
LOSS = 1e-3 * RANDOM.random(len(DAYS))
MODEL = jaxepi.Model(
    ["V", "I"],
    ["I"],
    [{"to": "V", "total": "lag(doses, wait)"}, {"from": "I", "rate": "scale*loss"}],
    {
        "doses": {"times": DAYS, "values": DOSES, "join": "steps"},
        "loss": {"times": DAYS, "values": LOSS, "join": "lines"},
        "wait": 10.25,
        "scale": 1,
    },
)


def test_no_row_is_passed_over_and_the_derivatives_are_right():
    def final(inputs):
        path = jaxepi.simulate(
            MODEL, {"wait": inputs[0], "scale": inputs[1]}, until=end, every=end, initial={"I": 1}
        )
        return jax.numpy.stack([path["V"][-1], path["I"][-1]])

    day = np.flatnonzero(DOSES)[-1]
    end = DAYS[day] + 11  # three quarters of the way through the last campaign's arrival
    found, slopes = jax.jvp(final, (np.array([10.25, 1]),), (np.ones(2),))
    given = np.diff(np.interp([-10.25, end - 10.25], DAYS + 1, np.cumsum(DOSES)))[0]
    lost = np.diff(np.interp([0, end], DAYS, cumulative_trapezoid(LOSS, DAYS, initial=0)))[0]
    np.testing.assert_allclose(found, [given, np.exp(-lost)], rtol=1e-6)
    np.testing.assert_allclose(slopes, [DOSES[19] - DOSES[day], -lost * np.exp(-lost)], rtol=1e-5)
