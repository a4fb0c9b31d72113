"""Periodic thresholds, against monodromy matrices from SciPy and closed forms."""

import jax
import numpy as np
import pytest
from floquet import BIRTHS, flow, model, r0_by_monodromy
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import gammaincc, i0e

import jaxepi


def test_terms_and_a_gamma_latency_match_a_chain_of_stages():
    terms = model(
        ["E", "I"],
        *BIRTHS,
        flow("S", "E", rate="(14 if mod(t, 1) < 0.6 else 4)*I"),
        flow("E", "I", rate="64*a/(1 + 8*a)"),
        flow("I", None, rate=5),
    )
    exact = r0_by_monodromy(
        lambda t, r: [[-8, 0, (14 if t < 0.6 else 4) / r], [8, -8, 0], [0, 8, -5]], [0, 0.6, 1]
    )
    assert jaxepi.r0(terms, period=1) == pytest.approx(exact, rel=1e-6)


def test_campaigns_with_a_fixed_immunity_match_their_closed_form():
    campaigns = model(
        ["I"],
        flow("S", "V", fraction=0.4, first=0.3, every=1),
        flow("V", "S", after=2.5),
        flow("S", "I", rate="40*I"),
        flow("I", "S", rate=10),
        compartments=("S", "V"),
    )
    dose = 0.4 / (1 + 2 * 0.4)  # two earlier cohorts are still immune at each campaign
    found = jaxepi.r0(campaigns, initial={"S": 1}, period=1, resolution=0)
    assert found == pytest.approx(4 * (1 - 2.5 * dose), rel=1e-6)


def test_towns_with_their_own_seasons():
    towns = model(
        ["I[town]"],
        flow(None, "S[town]", total=0.1),
        flow("S[town]", None, rate=0.1),
        flow("S[town]", "I[town]", rate="(1 + 0.8*cos(2*pi*(t - peak[town])))*(7*I[town] + sum(I))"),
        flow("I[town]", None, rate=4),
        compartments=("S[town]",),
        strata={"town": 3},
        parameters={"peak[town]": [0, 0.2, 0.5]},
    )

    def rates(t, divisor):
        seasons = 1 + 0.8 * np.cos(2 * np.pi * (t - np.array([0, 0.2, 0.5])))
        return seasons[:, None] * (7 * np.eye(3) + 1) / divisor - 4 * np.eye(3)

    assert jaxepi.r0(towns, period=1) == pytest.approx(r0_by_monodromy(rates, [0, 1]), rel=1e-6)


def test_a_campaign_in_groups_that_have_no_ages():
    """Nothing that is traced in the search for the cycle may be kept for the outbreak."""
    bands = model(
        ["I[age]"],
        flow(None, "S[age]", total=1),
        flow("S[age]", None, rate=0.1),
        flow("S[age]", None, fraction=0.5, first=0, every=1),
        flow("S[age]", "I[age]", rate="sum(I)"),
        flow("I[age]", None, rate=5),
        compartments=("S[age]",),
        strata={"age": 2},
    )
    left = np.exp(-0.1)
    missing = 10 - 5 * (1 - left) / (1 - left / 2)  # from 10, just after a campaign
    mean = 10 - missing * (1 - left) / 0.1
    assert jaxepi.r0(bands, period=1) == pytest.approx(2 * mean / 5, rel=1e-6)


def test_the_means_and_the_elasticities_under_a_campaign(run):
    """The spacing cannot change alone, as the period is 1."""
    yearly = model(
        ["I"],
        *BIRTHS,
        flow("S", None, fraction="reach", first=0.5, every="spacing", name="doses"),
        flow("S", "I", rate="10*I"),
        flow("I", None, rate=2),
        parameters={"reach": 0.3, "spacing": 1},
    )
    point = run(yearly, outputs={"period": 1, "equilibrium": True, "elasticities": True}).points.iloc[0]
    left = np.exp(-0.1)
    doses = 0.3 * (1 - left) / (1 - 0.7 * left)
    susceptible = 1 - doses / 0.1
    elasticity = -doses * (1 - left) / (1 - 0.7 * left) / (0.1 * susceptible)
    found = [point[name] for name in ("R0", "dfe_S", "dfe_doses", "elasticity_reach")]
    assert found == pytest.approx([5 * susceptible, susceptible, doses, elasticity], rel=1e-6)
    assert np.isnan(point["elasticity_spacing"])


def test_a_series_and_the_derivative_by_the_length_of_a_term():
    seasons = model(
        ["I"],
        *BIRTHS,
        flow("S", "I", rate="(weather + (6 if mod(t, 1) < term else 0))*I"),
        flow("I", None, rate=4),
        parameters={
            "weather": {"times": [0, 0.25, 0.5, 0.75], "values": [2, 8, 5, 1], "join": "steps"},
            "term": 0.3,
        },
    )
    value, slope = jax.value_and_grad(
        lambda term: jaxepi.r0(seasons, {"term": term}, period=1, resolution=0)
    )(0.5)
    assert (value, slope) == pytest.approx(((4 + 3) / 4, 6 / 4), rel=1e-6)


def test_a_campaign_in_age_groups_with_a_vaccine_that_wanes_as_they_grow_up():
    """The waning is that of two stages in a row, and growing up keeps the stage."""
    ageing, reach, mixing = np.array([0.4, 0.15, 0]), np.array([0.6, 0.2, 0]), np.eye(3) * 8 + 5
    groups = model(
        ["I[age]"],
        flow(None, "S[1]", total=0.05),
        *(flow(f"{one}[age]", f"{one}[age+1]", rate="ageing[age]") for one in "SV"),
        flow(["S", "V"], None, rate=0.05),
        flow("S", "V", fraction="reach[age]", first=0.2, every=2),
        flow("V", "S", rate="0.25*a/(1 + 0.5*a)"),
        flow("S", "I", rate="(1 + 0.5*cos(2*pi*t))*sum(mixing[age, h]*I[h] for h in age)"),
        flow("I", None, rate=3),
        compartments=("S[age]", "V[age]"),
        strata={"age": 3},
        parameters={"ageing[age]": ageing, "reach[age]": reach, "mixing[age, age]": mixing},
    )
    rates, pulse = np.zeros((10, 10)), np.eye(10)  # S, the two stages, and 1 for the births
    rates[:9, :9] = np.kron(np.eye(3), np.diag(ageing[:2], -1) - np.diag(ageing + 0.05))
    rates[:9, :9] += np.kron([[0, 0, 0.5], [0, -0.5, 0], [0, 0.5, -0.5]], np.eye(3))
    rates[0, 9], pulse[:6, :3] = 0.05, np.vstack([np.diag(1 - reach), np.diag(reach)])
    lap = pulse @ expm(2 * rates)
    start = np.append(np.linalg.solve(np.eye(9) - lap[:9, :9], lap[:9, 9]), 1)

    def outbreak(t, divisor):
        susceptible = (expm((t - 0.2) * rates) @ start)[:3, None]
        return (1 + 0.5 * np.cos(2 * np.pi * t)) * susceptible * mixing / divisor - 3 * np.eye(3)

    assert jaxepi.r0(groups, period=2) == pytest.approx(r0_by_monodromy(outbreak, [0.2, 2.2]), rel=1e-6)


@pytest.mark.slow
def test_cases_keep_their_age_as_they_travel():
    towns = model(
        ["I[town]"],
        flow(None, "S[town]", total=0.1),
        flow("S[town]", None, rate=0.1),
        flow("S", "I", rate="beta[town]*(1 + 0.8*cos(2*pi*t))*I[town]"),
        flow("I[1]", "I[2]", rate=3),
        flow("I[2]", "I[1]", rate=1),
        flow("I", None, rate="speed[town]^2*a/(1 + speed[town]*a)"),
        compartments=("S[town]",),
        strata={"town": 2},
        parameters={"beta[town]": [12, 3], "speed[town]": 6},
    )

    def rates(t, divisor):
        new = np.diag([12, 3]) * (1 + 0.8 * np.cos(2 * np.pi * t)) / divisor
        stages = np.kron([[-6, 0], [6, -6]], np.eye(2)) + np.kron(np.eye(2), [[-3, 1], [3, -1]])
        return stages + np.kron([[1, 1], [0, 0]], new)

    assert jaxepi.r0(towns, period=1) == pytest.approx(r0_by_monodromy(rates, [0, 1]), rel=1e-6)


@pytest.mark.slow
def test_two_doses_at_one_age_each_take_their_share_of_all_who_reach_it():
    doses = model(
        ["I"],
        flow(None, "S", total="0.1*(1 + 0.5*cos(2*pi*t))"),
        flow("S", None, rate=0.1),
        flow("S", None, fraction=0.3, at_age=1.5),
        flow("S", None, fraction=0.5, at_age=1.5),
        flow("S", "I", rate="10*I"),
        flow("I", None, rate=2),
    )
    assert jaxepi.r0(doses, period=1) == pytest.approx(5 * (1 - 0.8 * np.exp(-0.15)), rel=1e-6)


def test_a_burst_of_any_width_counts(tmp_path):
    """With one infected compartment, R0 is that of the mean rates."""
    burst = "exp(-(sin(pi*(t - 0.4))/(pi*width))^2)/width"
    bursts = model(
        ["I"],
        *BIRTHS,
        flow("S", "I", rate=f"(3 + {burst})*I"),
        flow("I", None, rate=2),
        parameters={"width": 1},
    )
    widths = np.array([1e-2, 1e-4, 1e-6])
    sweep = {"model": bursts, "grid": {"width": widths.tolist()}, "outputs": {"period": 1}}
    points = jaxepi.run(sweep, tmp_path, quiet=True).points
    assert list(points.status) == ["ok"] * 3
    assert list(points.R0) == pytest.approx((3 + i0e(0.5 / (np.pi * widths) ** 2) / widths) / 2, rel=1e-6)


def campaigns(stay, beta):
    return model(
        ["I"],
        flow(None, "S", total=0.02),
        flow("S", "V", fraction=0.8, first=0, every="spacing"),
        flow("V", "S", after=stay),
        flow("S", "I", rate=f"{beta}*I"),
        flow("I", "S", rate=12),
        flow(["S", "V", "I"], None, rate=0.02),
        compartments=("S", "V"),
        parameters={"spacing": 3},
        bounds={"spacing": [0.25, 20]},
    )


def r0_of_campaigns(survival, stay, beta, spacing):
    """Each campaign reaches 80% of those whom the earlier ones no longer protect."""
    ages = spacing * np.arange(1, 5000)
    vaccinated = 0.8 / (1 + 0.8 * (survival(ages) * np.exp(-0.02 * ages)).sum())
    return beta / 12.02 * (1 - vaccinated * stay / spacing)


@pytest.mark.slow
def test_campaigns_with_a_stay_whose_deviation_is_twice_its_mean():
    def survival(age):
        return gammaincc(0.25, age / 20)

    stay = quad(lambda age: survival(age) * np.exp(-0.02 * age), 0, np.inf, epsrel=1e-11)[0]
    found = jaxepi.r0(campaigns({"gamma": {"mean": 5, "sd": 10}}, 30), period="spacing")
    assert found == pytest.approx(r0_of_campaigns(survival, stay, 30, 3), rel=1e-7)


@pytest.mark.slow
def test_the_critical_spacing_is_the_first_crossing_of_the_sawtooth_that_a_fixed_stay_makes():
    def surplus(spacing):
        return r0_of_campaigns(lambda ages: ages < 5, -np.expm1(-0.1) / 0.02, 100, spacing) - 1

    tooth = next(count for count in range(19, 0, -1) if surplus(5 / count - 1e-9) > 0)
    expected = brentq(surplus, 5 / (tooth + 1) + 1e-9, 5 / tooth - 1e-9)
    found = jaxepi.critical(campaigns(5, 100), "spacing", period="spacing")
    assert found.value == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_decline_almost_as_fast_as_the_slowest_cases_recover(tmp_path):
    """Half of the cases recover at the rate 12 and half at 36, so the old ones count for nearly all of a decline."""
    mixed = model(
        ["I"],
        *BIRTHS,
        flow("S", "I", rate="beta*(1 + 0.3*cos(2*pi*t))*I"),
        flow("I", None, rate="12*(1 + 3*exp(-24*a))/(1 + exp(-24*a))"),
        parameters={"beta": 1},
    )
    sweep = {"model": mixed, "grid": {"beta": [3, 10]}, "outputs": {"period": 1, "growth_rate": True}}
    points = jaxepi.run(sweep, tmp_path, quiet=True).points

    def exact(beta):
        def slope(t, y):
            rates = beta * (1 + 0.3 * np.cos(2 * np.pi * t)) / 2 - np.diag([12, 36])
            return (rates @ y.reshape(2, 2)).ravel()

        path = solve_ivp(slope, (0, 1), np.eye(2).ravel(), "DOP853", rtol=1e-11, atol=1e-20)
        return np.log(np.abs(np.linalg.eigvals(path.y[:, -1].reshape(2, 2))).max())

    assert list(points["status"]) == ["ok", "ok"]
    assert list(points["growth_rate"]) == pytest.approx([exact(3), exact(10)], rel=1e-6)
