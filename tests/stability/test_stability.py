"""Characteristic roots, against equations linearised by hand."""

import numpy as np
import pytest
from scipy.optimize import brentq, fsolve

from jaxepi import Model, load_model
from jaxepi.engine.device import Device, Points
from jaxepi.stability.question import StabilityQuestion
from jaxepi.status import Status

COUNT = 16


def drawn(seed, **ranges):
    random = np.random.default_rng(seed)
    return {name: np.exp(random.uniform(*np.log(ends), COUNT)) for name, ends in ranges.items()}


def solved(model, values, initial=None, device=None):
    """A row for each point: its values, status and columns."""
    values = {name: np.asarray(column, float) for name, column in values.items()}
    section = StabilityQuestion(model, tuple(values), initial or {})
    found = section(
        Points(values, len(next(iter(values.values()))), device or Device(), 10**4 if device else 1)
    )
    columns = (
        values
        | found.columns
        | {
            "status": found.status,
            "stable": [None if np.isnan(flag) else bool(flag) for flag in found.columns["stable"]],
        }
    )
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def zeros_of(function, seeds):
    """Where Newton's method ends from a great many seeds."""
    place = np.ravel(seeds).astype(complex)
    with np.errstate(all="ignore"):
        for _ in range(60):
            nudge = 1e-7 * np.abs(place)
            step = function(place) * 2 * nudge / (function(place + nudge) - function(place - nudge))
            place -= step
    return place[np.abs(step) < 1e-10 * np.abs(place)]


def seeds_for(delay, highest):
    frequencies = np.append(
        np.arange(0.5, min(highest * delay, 3000) + 20, 2) / delay, np.geomspace(1e-4, highest, 40)
    )
    return np.array([0, -3, -9, -20])[:, None] / delay + 1j * frequencies


def assert_rightmost(row, roots):
    roots = np.asarray(roots, complex)
    first = roots[roots.real.argmax()]
    assert row["status"] == Status.ok, row
    assert row["stable"] == (first.real < 0), row
    assert complex(row["root_real"], row["root_imag"]) == pytest.approx(
        complex(first.real, abs(first.imag)), rel=1e-6
    ), row
    pairs = roots[np.abs(roots.imag) > 1e-5 * np.abs(roots)]
    if not len(pairs):
        assert np.isnan(row["cycle_period"]) and np.isnan(row["cycle_decay"]), row
        return
    pair = pairs[pairs.real.argmax()]
    assert row["cycle_period"] == pytest.approx(2 * np.pi / abs(pair.imag), rel=1e-6), row
    assert row["cycle_decay"] == pytest.approx(-pair.real, rel=1e-6), row


def jacobian(change, state):
    """By complex steps, which lose no digits."""
    return np.array([np.imag(change(state + 1e-30j * unit)) / 1e-30 for unit in np.eye(len(state))]).T


def fixed_immunity(death):
    flows = [
        {"to": "S", "total": death},
        {"from": "S", "to": "I", "rate": "beta*I"},
        {"from": "I", "to": "R", "rate": "recovery"},
        {"from": "R", "to": "S", "after": "immunity"},
        {"from": ["S", "I", "R"], "rate": death},
    ]
    flows = flows if death else flows[1:-1]
    return Model(
        ["S", "I", "R"], ["I"], flows, {"beta": "ratio*recovery", "ratio": 3, "recovery": 1, "immunity": 10}
    )


@pytest.mark.parametrize("death", [0.01, 0])
def test_fixed_immunity_through_hopf_points_and_dense_chains_of_roots(death):
    """With no births the population is closed, and its root at 0 must not count."""
    values = drawn(1, ratio=(1.3, 20), recovery=(0.2, 300), immunity=(0.05, 60))
    rows = solved(fixed_immunity(death), values, {"S": 1})
    for row in rows:
        recovery, immunity, beta = row["recovery"], row["immunity"], row["ratio"] * row["recovery"]
        stay = -np.expm1(-death * immunity) / death if death else immunity
        force = (beta - recovery - death) / (1 + recovery * stay)

        def determinant(rate, force=force, recovery=recovery, immunity=immunity):
            return rate + force * (1 - recovery * np.expm1(-(rate + death) * immunity) / (rate + death))

        roots = zeros_of(determinant, seeds_for(immunity, 2 * np.sqrt(force * recovery)))
        assert_rightmost(row, [*roots, *([-death] if death else [])])
    assert {row["stable"] for row in rows} == {True, False}


@pytest.mark.parametrize("is_native", [False, True])
def test_yangs_equation_for_chickenpox(is_native):
    device = Device(is_native=True) if is_native else None
    values = drawn(2, vaccination=(0.01, 3), protection=(0.3, 40), waning_rate=(0.002, 1))
    for row in solved(load_model("vaccine_age", saturation=0), values, device=device):
        doses, protection, waning = (row[name] for name in values)
        death, leaving = 1 / 75, 1 / 75 + 26.014
        loss = death + doses * (1 - waning * np.exp(-death * protection) / (death + waning))
        force = max(13 * 0.8 / leaving - loss, 0)

        def determinant(
            rate, doses=doses, protection=protection, waning=waning, force=force, leaving=leaving
        ):
            rest, pool = rate + 1 / 75, rate + 1 / 75 + waning
            vaccine = (rest + doses + force) * pool - doses * waning * np.exp(-rest * protection)
            return rate * vaccine + force * leaving * pool if force else vaccine

        others = [-death] if force else [-death, 13 * 0.8 / loss - leaving]
        assert_rightmost(row, [*zeros_of(determinant, seeds_for(protection, 10)), *others])
    assert not (device and device.log.fallbacks)


def test_infection_in_days_beside_vaccine_in_decades_in_a_large_population():
    """Both kernels are Erlang, so the model reduces exactly to ODEs."""
    death, people, fading, recovery = 1 / (80 * 365), 1e8, 0.4, 0.1
    model = load_model(
        "two_ages",
        recruitment=people * death,
        death=death,
        recovery=recovery,
        w=1,
        waning="w^2*a/(1+w*a)",
        infectivity=f"{fading}^2*a*exp(-{fading}*a)",
    )
    values = drawn(3, vaccination=(1e-5, 1e-3), w=(1e-3, 1e-2), beta=(8e-8, 3e-7))
    for row in solved(model, values):
        doses, waning, beta = (row[name] for name in values)
        leaving = death + recovery + fading

        def change(state, doses=doses, waning=waning, beta=beta, leaving=leaving):
            susceptible, fresh, stale, early, infection = state
            return [
                -(death + doses + beta * infection) * susceptible + waning * stale,
                doses * susceptible - (death + waning) * fresh,
                waning * fresh - (death + waning) * stale,
                beta * infection * susceptible - leaving * early,
                fading**2 * early - leaving * infection,
            ]

        susceptible = leaving**2 / (beta * fading**2)
        cases = people * death - (death + doses * (1 - (waning / (waning + death)) ** 2)) * susceptible
        state = np.array([susceptible, 0, 0, 0, cases / (beta * susceptible)])
        assert cases > 0
        assert_rightmost(row, [*np.linalg.eigvals(jacobian(change, state)), -death])


def test_a_leaky_vaccine_whose_hazard_follows_the_epidemic():
    model = load_model(
        "newborn_leaky", span=1, efficacy="0.9 if a <= span else 0.4", waning="0 if a <= span else 0.03"
    )
    values = drawn(4, beta=(0.008, 0.2), span=(1, 40))
    for row in solved(model, values):
        beta, span = row["beta"], row["span"]

        def at_rest(cases, beta=beta, span=span):
            hazards = 0.02 + 0.1 * beta * cases, 0.05 + 0.6 * beta * cases
            young, old = (
                -6 * np.expm1(-hazards[0] * span) / hazards[0],
                6 * np.exp(-hazards[0] * span) / hazards[1],
            )
            return (4 + 0.03 * old) / (0.02 + beta * cases), young, old, hazards

        cases = brentq(
            lambda x, beta=beta: beta * np.dot(at_rest(x)[:3], [1, 0.1, 0.6]) - 1.57, 0, 100, xtol=1e-14
        )

        def determinant(rate, beta=beta, span=span, cases=cases):
            susceptible, young, old, (early, late) = at_rest(cases)
            spread = -6 * np.expm1(-(early + rate) * span) / (early + rate)
            more_young = -0.1 * beta * (young - spread) / rate
            crossing = 0.1 * beta * 6 * np.exp(-early * span) * np.expm1(-rate * span) / rate
            more_old = (crossing - 0.6 * beta * old) / (rate + late)
            more_susceptible = (0.03 * more_old - beta * susceptible) / (rate + 0.02 + beta * cases)
            poles = (rate + late) * (rate + 0.02 + beta * cases)
            return poles * (rate - beta * cases * (more_susceptible + 0.1 * more_young + 0.6 * more_old))

        assert_rightmost(row, [*zeros_of(determinant, seeds_for(span, 5)), -0.02])


@pytest.mark.slow
def test_a_smooth_rate_that_ends_constant_has_its_cycle_however_damped():
    model = load_model("vaccine_age", span=1, waning="0.3*(a/span)^2 if a < span else 0.02")
    values = drawn(5, vaccination=(0.01, 0.3), span=(1, 12))
    nodes, weights = np.polynomial.legendre.leggauss(60)
    for row in solved(model, values):
        doses, span, death, leaving = row["vaccination"], row["span"], 1 / 75, 1 / 75 + 26.014
        ages = span * (nodes + 1) / 2
        waned = span / 2 * weights * 0.3 * (ages / span) ** 2 * np.exp(-0.1 * ages**3 / span**2)

        def returning(rate, span=span, ages=ages, waned=waned):
            rest = np.asarray(rate + 1 / 75)
            return np.exp(-rest[..., None] * ages) @ waned + 0.02 * np.exp(-(0.1 + rest) * span) / (
                rest + 0.02
            )

        loss = death + doses * (1 - returning(0))
        cases = (13 * 0.8 / leaving - loss) / (0.8 + 0.2 * loss)
        force, slack = 0.8 * cases / (1 + 0.2 * cases), leaving * 0.2 * cases / (1 + 0.2 * cases)

        def determinant(rate, doses=doses, force=force, slack=slack, leaving=leaving):
            vaccine = rate + 1 / 75 + doses * (1 - returning(rate))
            return (rate + 1 / 75 + 0.02) * (vaccine * (rate + slack) + force * (rate + leaving))

        roots = zeros_of(determinant, seeds_for(span, 5))
        assert_rightmost(row, [*roots[np.abs(roots) * span < 60], -death])


def test_a_lag_down_to_zero_and_twin_groups_whose_roots_are_double():
    flows = [
        flow
        for s, i in (("S1", "I1"), ("S2", "I2"))
        for flow in (
            {"to": s, "total": 0.02},
            {"from": s, "to": i, "rate": f"beta*lag(0.9*{i} + 0.05*(I1 + I2), delay)"},
            {"from": i, "rate": 1},
            {"from": [s, i], "rate": 0.02},
        )
    ]
    model = Model(["S1", "I1", "S2", "I2"], ["I1", "I2"], flows, {"beta": 3, "delay": 1})
    values = drawn(6, beta=(0.3, 10), delay=(0.01, 30))
    values["delay"][:2], values["beta"][:2] = 0, (0.5, 3)
    for row in solved(model, values):
        beta, delay = row["beta"], row["delay"]
        force, gain = max(0.02 * (beta / 1.02 - 1), 0), min(beta, 1.02)
        roots = []
        for share in (1, 0.9):  # the groups move together, or against each other

            def determinant(rate, share=share, force=force, gain=gain, delay=delay):
                return (rate + 0.02 + force) * (rate + 1.02) - share * gain * np.exp(-rate * delay) * (
                    rate + 0.02
                )

            roots += list(zeros_of(determinant, seeds_for(delay or 1, 3)))
        assert_rightmost(row, roots)


def test_a_closed_ode_counts_no_zero_but_that_of_the_threshold():
    flows = [{"from": "S", "to": "I", "rate": "beta*I"}, {"from": "I", "to": "R", "rate": 0.5}]
    model = Model(["S", "I", "R"], ["I"], flows, {"beta": 1})
    below, at, above, bad = solved(
        model, {"beta": np.array([0.25, 0.5, 2, -1]) / 2**27}, {"S": 2**27, "I": 1}
    )
    assert_rightmost(below, [-0.25])
    assert_rightmost(at, [0])
    assert_rightmost(above, [1.5])
    assert bad["status"] == Status.invalid and bad["stable"] is None
    assert np.isnan([bad[name] for name in ("root_real", "root_imag", "cycle_period", "cycle_decay")]).all()


@pytest.mark.parametrize("groups", [None, 1])
def test_a_closed_sis_model_is_stable_whichever_way_its_root_of_zero_is_rounded(groups):
    s, i = (word + "[g]" * bool(groups) for word in "SI")
    flows = [{"from": s, "to": i, "rate": f"beta*{i}/1000"}, {"from": i, "to": s, "rate": 1}]
    model = Model([s, i], ["I"], flows, {"beta": 2}, strata=groups and {"g": groups})
    for row in solved(model, {"beta": [0.5, *np.linspace(1.1, 5, 12)]}, {s: 1000}):
        assert row["stable"] and row["root_real"] == pytest.approx(-abs(row["beta"] - 1))


def test_a_leaky_vaccine_that_wanes_smoothly():
    """The stay is Erlang, so two stages are exact."""
    model = load_model("newborn_leaky", efficacy=0.8, waning="0.3^2*a/(1+0.3*a)")
    for row in solved(model, {"beta": [0.006, 0.012]}):

        def change(state, beta=row["beta"]):
            susceptible, fresh, stale, cases = state
            leaving = 0.32 + 0.2 * beta * cases
            return [
                4 + 0.3 * stale - (0.02 + beta * cases) * susceptible,
                6 - leaving * fresh,
                0.3 * fresh - leaving * stale,
                (beta * (susceptible + 0.2 * (fresh + stale)) - 1.57) * cases,
            ]

        state = fsolve(change, [1.5 / row["beta"], 18, 17, 4], xtol=1e-13)
        assert_rightmost(row, [*np.linalg.eigvals(jacobian(change, state)), -0.02])


def by_age_of_infection(infectivity, groups=1):
    """Cases move on from group to group with their age kept, which changes nothing in their total."""
    flows = [
        {"to": "S[1]", "total": 1},
        {"from": "S[g]", "to": "I[g]", "rate": "sum(integral(I[h], infectivity) for h in g)"},
        {"from": ["S", "I"], "rate": 1},
        *([{"from": "I[g]", "to": "I[g+1]", "rate": 0.3}] if groups > 1 else []),
    ]
    return Model(
        ["S[g]", "I[g]"], ["I"], flows, {"infectivity": infectivity, "beta": 1}, strata={"g": groups}
    )


@pytest.mark.parametrize("groups", [1, 2])
def test_a_narrow_bump_in_age_that_no_part_of_its_formula_marks(groups):
    """Without infection the roots solve the Euler-Lotka equation, and the bump's transform is a Gaussian integral."""
    model = by_age_of_infection("0.1 + beta*exp(-(log(a/0.7)/0.004)^2)", groups)
    nodes, weights = np.polynomial.hermite.hermgauss(30)
    ages = 0.7 * np.exp(0.004 * nodes)
    [row] = solved(model, {"beta": [250]})

    def euler_lotka(rate):
        return 0.1 / (rate + 1) + 250 * np.exp(-(rate + 1) * ages) @ (0.004 * weights * ages) - 1

    assert row["status"] == Status.ok
    assert row["root_real"] == pytest.approx(brentq(euler_lotka, -0.99, 0, xtol=1e-14), rel=1e-6)


def test_an_infectivity_that_is_infinite_at_age_zero():
    """The Euler-Lotka equation is beta*sqrt(pi/(s + 1)) = 1."""
    for row in solved(by_age_of_infection("beta/sqrt(a)"), {"beta": [0.4, 0.55]}):
        assert row["status"] == Status.ok
        assert row["root_real"] == pytest.approx(np.pi * row["beta"] ** 2 - 1, rel=1e-6)


def test_treatment_with_a_capacity_and_a_fixed_period_below_the_threshold():
    """The drain is a rate where nobody is infected, and no variable that feeds back has a rate of its own."""
    flows = [
        {"to": "S", "total": 0.01},
        {"from": "S", "to": "I", "rate": "beta*I"},
        {"from": "I", "to": "S", "after": 1.3},
        {"from": "I", "total": "min(0.001, 0.3*I)"},
        {"from": ["S", "I"], "rate": 0.01},
    ]
    for row in solved(Model(["S", "I"], ["I"], flows, {"beta": 1}), {"beta": [0.2, 0.65]}):

        def euler_lotka(rate, beta=row["beta"]):
            return 1 + beta * np.expm1(-1.3 * (rate + 0.31)) / (rate + 0.31)

        assert_rightmost(row, [*zeros_of(euler_lotka, seeds_for(1.3, 10)), -0.01])
