import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxepi
from jaxepi.model.expression import AGE
from jaxepi.model.scope import Scope
from jaxepi.model.stays import read_stay


def distribution(family, mean, sd):
    spread = (sd / mean) ** 2
    if family == "gamma":
        return stats.gamma(1 / spread, scale=mean * spread)
    if family == "lognormal":
        return stats.lognorm(np.sqrt(np.log1p(spread)), scale=mean / np.sqrt(1 + spread))
    shape = optimize.brentq(
        lambda k: special.gammaln(1 + 2 / k) - 2 * special.gammaln(1 + 1 / k) - np.log1p(spread),
        0.1,
        1e4,
        rtol=1e-15,
    )
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def latent(family):
    flows = [
        {"to": "S", "total": 0.1},
        {"from": "S", "to": "E", "rate": "3*I"},
        {"from": "E", "to": "I", "after": {family: {"mean": "mean", "sd": "sd"}}},
        {"from": "I", "rate": 0.9},
        {"from": ["S", "E", "I"], "rate": 0.1},
    ]
    return {
        "compartments": ["S", "E", "I"],
        "infected": ["E", "I"],
        "flows": flows,
        "parameters": {"mean": 5},
    }


@pytest.mark.parametrize("family", ["gamma", "lognormal", "weibull"])
def test_hazards_and_their_derivatives_are_scipys(family):
    tree = read_stay({family: {"mean": 5, "sd": "sd"}})[0]
    hazard = jax.jit(
        lambda sd, ages: jax.jvp(lambda x: Scope.of({"sd": x}).given({AGE: ages})(tree), (sd,), (1.0,))
    )

    def exact(sd, ages):
        stay = distribution(family, 5, sd)
        return np.exp(stay.logpdf(ages) - stay.logsf(ages))

    for sd in (0.05, 0.5, 2.5, 5.0, 10.0):
        ages = distribution(family, 5, sd).isf([1 - 1e-9, 0.9, 0.6, 0.5, 0.3, 0.1, 0.01, 1e-4, 1e-30])
        value, slope = hazard(sd, ages)
        assert value == pytest.approx(exact(sd, ages), rel=1e-8)
        step = 1e-4 * sd
        assert slope == pytest.approx(
            (exact(sd + step, ages) - exact(sd - step, ages)) / (2 * step), rel=2e-4
        )


@pytest.mark.parametrize("family", ["gamma", "lognormal", "weibull"])
def test_death_competes_with_a_stay(family, tmp_path):
    deviations = [0.1, 2, 10]
    found = jaxepi.run({"model": latent(family), "grid": {"sd": [*deviations, -1]}}, tmp_path / "out").points
    shares, weights = special.roots_legendre(4000)
    surviving = [
        np.exp(-0.1 * distribution(family, 5, sd).ppf((shares + 1) / 2)) @ weights / 2 for sd in deviations
    ]
    assert list(found.status) == ["ok", "ok", "ok", "invalid"]
    assert list(found.R0[:3]) == pytest.approx(3 * np.array(surviving), rel=1e-7)


@pytest.mark.parametrize(
    ("stay", "says"),
    [
        ({"gama": {"mean": 1, "sd": 1}}, "'gamma'"),
        ({"gamma": {"mean": 1}}, "sd"),
        ({"weibull": {"mean": 1, "sd": 0}}, "above 0"),
    ],
)
def test_a_bad_stay_is_refused(stay, says):
    with pytest.raises(jaxepi.InputError, match=says):
        jaxepi.Model(["I"], ["I"], [{"from": "I", "after": stay}])
