"""Families whose transport does not separate into age and time, against exact reductions to periodic ODEs.

The hazard k^2 a/(1 + k a) is that of two stages in a row, each left at the rate k, whatever else happens meanwhile.
"""

import jax
import numpy as np
import pytest
from floquet import BIRTHS, flow, log_multiplier, model, periodic_means, r0_by_monodromy
from scipy.integrate import quad

import jaxepi

pytestmark = pytest.mark.slow

SEASON = "(1 + 0.8*cos(2*pi*t))"
OUTBREAK = flow("S", "I", rate="I"), flow("I", None, rate=1)  # so that R0 is the mean of S


def season(t):
    return 1 + 0.8 * np.cos(2 * np.pi * t)


@pytest.mark.parametrize(
    ("recovery", "stages"),
    [("25*a/(1 + 5*a)", [[-5, 0], [5, -5]]), ("2.5 if a < 0.7 else 2.5000000001", [[-2.5, 0], [0, -9]])],
    ids=["curved", "constant from some age on"],
)
def test_cases_move_with_their_age_in_a_pulse_and_at_a_seasonal_rate(run, recovery, stages):
    isolation = model(
        ["I", "Q"],
        *BIRTHS,
        flow("S", "I", rate=f"6*{SEASON}*(I + 0.3*Q)"),
        flow("I", "Q", rate=f"2*{SEASON}", keep_age=True),
        flow("I", "Q", fraction=0.5, first=0.4, every=1, keep_age=True),
        flow("Q", None, rate="1 if mod(t, 1) < 0.6 else 0"),
        flow(["I", "Q"], None, rate=recovery),
    )
    point = run(isolation, outputs={"period": 1, "growth_rate": True}).points.iloc[0]

    def rates(t, divisor):
        moves = np.kron(np.eye(2), [[-2 * season(t), 0], [2 * season(t), -1.0 * (t < 0.6)]])
        new = np.outer([1, 0, 0, 0], [1, 0.3, 1, 0.3]) * 6 * season(t) / divisor
        return np.kron(stages, np.eye(2)) + moves + new

    problem = rates, [0, 0.4, 0.6, 1], lambda _: {0.4: np.kron(np.eye(2), [[0.5, 0], [0.5, 1]])}
    assert point["status"] == "ok"
    assert point["R0"] == pytest.approx(r0_by_monodromy(*problem), rel=1e-6)
    assert point["growth_rate"] == pytest.approx(log_multiplier(*problem), rel=1e-6)


def test_a_booster_for_the_vaccinated_of_one_age_band():
    bands = model(
        ["I"],
        flow(None, "S[1]", total=1),
        *(flow(f"{one}[age]", f"{one}[age+1]", rate="ageing[age]") for one in "SV"),
        flow(["S", "V"], None, rate=0.5),
        flow("S", "V", rate=1),
        flow("V", "S", rate="a/(1 + a)"),
        flow("V", "V", fraction="reach[age]", first=0.2, every=1),
        flow("S", "I", rate="I"),
        flow("I", None, rate=1),
        compartments=("S[age]", "V[age]"),
        strata={"age": 2},
        parameters={"ageing[age]": [0.7, 0], "reach[age]": [0, 0.8]},
    )
    # S and the two stages, each in both bands.
    rates = np.kron(np.eye(3), [[-1.2, 0], [0.7, -0.5]]) + np.kron(
        [[-1, 0, 1], [1, -1, 0], [0, 1, -1]], np.eye(2)
    )
    booster = np.eye(6) + np.kron([[0, 0, 0], [0, 0, 1], [0, 0, -1]], np.diag([0, 0.8]))
    means = periodic_means(lambda t: np.column_stack([rates, np.eye(6)[0]]), [0.2, 1.2], {0.2: booster})
    assert jaxepi.r0(bands, period=1, resolution=0) == pytest.approx(means[:2].sum(), rel=1e-6)


def test_a_hazard_that_is_a_curve_in_age_times_a_season_and_a_dose_whose_share_follows_the_time():
    """With its derivative by the age at which the hazard begins."""
    seasonal = model(
        ["I"],
        flow(None, "S", total=SEASON),
        flow("S", None, rate=f"1 + (2*{SEASON} if a > onset else 0)"),
        flow("S", "P", fraction="0.4 + 0.3*sin(2*pi*t)", at_age=0.3),
        flow("P", None, rate=4),
        flow(["S", "P"], "I", rate="I"),
        flow("I", None, rate=1),
        compartments=("S", "P"),
        parameters={"onset": 0.55},
    )

    def mean_people(onset):
        def lifetime(birth):
            def survival(age):
                seasons = (
                    age
                    - onset
                    + 0.4 / np.pi * np.diff(np.sin(2 * np.pi * (birth + np.array([onset, age]))))[0]
                )
                return np.exp(-age - 2 * seasons)

            dosed = 0.4 + 0.3 * np.sin(2 * np.pi * (birth + 0.3))
            later = np.exp(-0.3) - np.exp(-onset) + quad(survival, onset, 12, epsabs=1e-13, limit=200)[0]
            return 1 - np.exp(-0.3) + dosed * np.exp(-0.3) / 4 + (1 - dosed) * later

        return np.mean([season(birth) * lifetime(birth) for birth in np.arange(24) / 24])

    value, slope = jax.value_and_grad(
        lambda onset: jaxepi.r0(seasonal, {"onset": onset}, period=1, resolution=0)
    )(0.55)
    assert value == pytest.approx(mean_people(0.55), rel=1e-6)
    assert slope == pytest.approx((mean_people(0.5501) - mean_people(0.5499)) / 2e-4, rel=1e-5)


def test_campaigns_for_a_range_of_ages_with_a_fixed_immunity():
    """Those whose immunity ends come back as a cohort, which is exactly 1 year old at a campaign and so is reached."""
    campaigns = model(
        ["I"],
        flow(None, "S", total=1),
        flow(["S", "V"], None, rate=0.5),
        flow("S", "V", fraction="0.8 if 1 <= a < 1.5 else 0", first=0, every=1),
        flow("V", "S", after=2),
        *OUTBREAK,
        compartments=("S", "V"),
    )
    newly = 0.8 * (np.exp(-0.5) - np.exp(-0.75)) / 0.5
    vaccinated = newly / (1 - 0.8 * np.exp(-0.5 * 3))
    assert jaxepi.r0(campaigns, period=1, resolution=0) == pytest.approx(
        2 - vaccinated * (1 - np.exp(-1)) / 0.5, rel=1e-6
    )


def test_those_who_arrive_past_the_end_of_a_stay_leave_at_once():
    """So W gets all who have left S by any age past 0.6. A share over 1 is not valid."""
    late = model(
        ["I"],
        flow(None, "S", total=1),
        flow("S", "V", rate=f"2*{SEASON}", keep_age=True),
        flow("V", "W", after=0.6),
        flow("V", None, fraction="excess*sin(pi*t)^2", at_age=0.2),
        flow(["S", "V", "W"], None, rate=1),
        flow("W", "I", rate="I"),
        flow("I", None, rate=1),
        compartments=("S", "V", "W"),
        parameters={"excess": 0},
    )

    def in_w(age, birth):
        seasons = age + 0.4 / np.pi * (np.sin(2 * np.pi * (birth + age)) - np.sin(2 * np.pi * birth))
        return np.exp(-age) * -np.expm1(-2 * seasons)

    exact = np.mean(
        [quad(in_w, 0.6, 30, (birth,), limit=500, epsabs=1e-12)[0] for birth in np.arange(16) / 16]
    )
    r0 = jax.jit(lambda excess: jaxepi.r0(late, {"excess": excess}, period=1, resolution=0))
    assert r0(0.0) == pytest.approx(exact, rel=1e-6)
    assert np.isnan(r0(1.2))


def test_nobody_is_lost_to_a_hazard_that_is_far_too_fast_for_the_mesh():
    """All leave S for V just after the age 0.5. The answer may be refused, but must not be wrong."""
    sudden = model(
        ["I"],
        flow(None, "S", total=1),
        flow("S", "V", rate=f"1e9*{SEASON} if a > 0.5 else 0"),
        flow("V", None, rate=2),
        flow(["S", "V"], "I", rate="I"),
        flow("I", None, rate=1),
        compartments=("S", "V"),
    )
    assert not abs(jax.jit(lambda: jaxepi.r0(sudden, period=1, resolution=0))() - 1) > 1e-6


def test_a_pulse_whose_destinations_change_with_the_time():
    """Those who move keep their age, so the integrals of exp(-a) over I obey ordinary equations."""
    onward, beta = np.roll(np.eye(3), 1, 1), [4, 1, 0.2]
    share = "0.4*(onward[g, h] if mod(t, 1) < 0.5 else onward[h, g])"
    towns = model(
        ["I[g]"],
        flow(None, "S[g]", total=0.1),
        flow("S[g]", None, rate=0.1),
        flow("S[g]", "I[g]", rate="beta[g]*integral(I[g], exp(-a))"),
        flow("I[g]", "I[h]", fraction=share, first=0.25, every=0.5) | {"for": "h in g"},
        flow("I[g]", None, rate=0.5),
        compartments=("S[g]",),
        strata={"g": 3},
        parameters={"beta[g]": beta, "onward[g, g]": onward.tolist()},
    )

    def rates(_t, divisor):
        return np.diag(beta) / divisor - 1.5 * np.eye(3)

    def pulse(route):
        return 0.6 * np.eye(3) + 0.4 * route.T

    expected = r0_by_monodromy(
        rates, [0, 0.25, 0.75, 1], lambda _: {0.25: pulse(onward), 0.75: pulse(onward.T)}
    )
    assert jaxepi.r0(towns, period=1, resolution=0) == pytest.approx(expected, rel=1e-6)
