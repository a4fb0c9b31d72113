import numpy as np
import pytest
from scipy import stats

from jaxepi.fit import uncertainty
from jaxepi.fit.losses import FitData, local_loss

TIMES = np.linspace(0, 1, 40)
COLUMNS = np.zeros(40, int)


def line(places):
    """Predictions that rise in a line, and the dispersion, with their slopes: by lane."""
    slopes = np.vstack([np.column_stack([np.ones(40), TIMES, np.zeros(40)]), [0, 0, 1]])
    return places @ slopes.T, np.broadcast_to(slopes, (len(places), 41, 3))


def listed(loss, data, series=COLUMNS):
    return FitData(data, series, (loss,) * (series.max() + 1), np.ones(40))


def assessed(loss, data, values, slopes, series=COLUMNS):
    data = listed(loss, data, series)
    curvature = local_loss(data, values, slopes, np.zeros(1)).curvature
    with np.errstate(all="ignore"):
        return uncertainty.spread(data, values, slopes, curvature, 1e-10)


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        ("least_squares", lambda data, mean, _: (data - mean) ** 2),
        ("poisson", lambda data, mean, _: -stats.poisson.logpmf(data, mean)),
        ("negative_binomial", lambda data, mean, k: -stats.nbinom.logpmf(data, k, k / (k + mean))),
    ],
)
def test_losses_are_scipys_and_their_slopes_are_differences(loss, expected):
    data = np.random.default_rng(0).negative_binomial(3, 3 / (4 + 30 * TIMES)).astype(float)
    places = np.array([2.0, 25, 4]) + 1e-5 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    values, slopes = line(places)
    local = local_loss(listed(loss, data), values, slopes, np.zeros(7))
    assert local.values[0, 0] == pytest.approx(expected(data, values[0, :-1], 4).sum())
    np.testing.assert_allclose(
        local.slopes[0, 0], (local.values[1:4, 0] - local.values[4:, 0]) / 2e-5, rtol=1e-5
    )


@pytest.mark.parametrize("loss", ["least_squares", "poisson", "negative_binomial"])
def test_standard_errors_are_the_scatter_of_repeated_fits(loss):
    """For least squares, the rows are of two columns whose noise differs tenfold."""
    generator, series, mean = np.random.default_rng(0), (TIMES > 0.7).astype(int), 50 + 100 * TIMES
    size = 3 if loss == "negative_binomial" else 2
    estimates, errors = [], []
    for _ in range(200):
        data = {
            "least_squares": mean + generator.normal(0, 10.0**series),
            "poisson": generator.poisson(mean),
            "negative_binomial": generator.negative_binomial(10, 10 / (10 + mean)),
        }[loss].astype(float)
        place = np.array([[50.0, 100, 10]])
        for _ in range(8):
            values, slopes = line(place)
            local = local_loss(listed(loss, data), values, slopes[..., :size], np.zeros(1))
            step = np.linalg.solve(local.curvature[0], local.slopes[0, 0])
            place[0, :size] -= np.clip(step, -place[0, :size] / 3, place[0, :size] / 3)
        estimates.append(place[0, :size])
        errors.append(assessed(loss, data, values, slopes[..., :size], series).errors[0])
    np.testing.assert_allclose(np.mean(errors, 0), np.std(estimates, 0), rtol=0.15)


@pytest.mark.parametrize(
    ("second", "place", "said"),
    [
        (TIMES, [50, 100], []),
        (TIMES, [50, 1000], ["y ended on a bound"]),
        (0 * TIMES, [50, 100], ["the data do not depend on y"]),
        (1e-3 * (TIMES - 0.5), [50, 100], ["the data say little about y"]),
        (2 + 0 * TIMES, [50, 100], ["the data cannot tell x and y apart"]),
        (1 + 1e-3 * TIMES, [50, 100], ["the data cannot tell x and y apart"]),
    ],
)
def test_warnings(second, place, said):
    slopes = np.vstack([np.column_stack([np.ones(40), second]), [0, 0]])[None]
    values = slopes @ np.array(place, float)
    data = values[0, :-1] + np.random.default_rng(0).normal(size=40)
    found = assessed("least_squares", data, values, slopes)
    bounds, rivals = np.array([[0, 0], [1000, 1000]]), np.zeros((1, 2), bool)
    assert uncertainty.warnings(
        listed("least_squares", data), "xy", np.array([place]), bounds, found, rivals
    ) == [said]
