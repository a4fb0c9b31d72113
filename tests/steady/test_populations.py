"""Hosts and vectors, carrying capacities, strains, reservoirs and lagged stays, against closed forms and SciPy."""

import numpy as np
import pytest
from builders import flow, model_of, open_model_of
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi

STATES = {"equilibrium": True}


def assert_ok(points, **expected):
    assert points.status.tolist() == ["ok"] * len(points)
    for column, values in expected.items():
        np.testing.assert_allclose(points[column], values, rtol=1e-8, err_msg=column)


def malaria(*births):
    return model_of(
        "S I U Z",
        flow("S", "I", rate="0.2*Z/(S + I)/unit"),
        flow("I", "S", rate=0.04),
        flow("U", "Z", rate="0.1*I/(S + I)"),
        flow(["U", "Z"], None, rate=0.125),
        *births,
        infected="I Z",
        unit=1,
    )


def test_closed_hosts_beside_open_vectors_in_any_unit(run):
    unit = np.array([1e-9, 1, 1e12])
    sections = {"grid": {"unit": list(unit)}, "simulate": {"initial": {"S": 500}}, "outputs": STATES}
    points = run(malaria(flow(None, "U", total="0.375*unit*(S + I)")), **sections).points
    squared = 0.2 * 3 * 0.1 / 0.04 / 0.125
    share = (squared - 1) / (squared + 0.1 / 0.125)
    assert_ok(points, R0=squared**0.5, dfe_U=1500 * unit, eq_I=500 * share, eq_S=500 * (1 - share))


def test_a_closed_part_needs_initial_and_then_starts_at_rest():
    model = malaria(flow(None, "U", total=100))
    with pytest.raises(jaxepi.InputError, match="population of S, I is closed"):
        jaxepi.r0(model)
    path = jaxepi.simulate(model, until=1, every=1, start="disease_free", initial={"S": 499, "I": 1})
    np.testing.assert_allclose([path[name][0] for name in "SIUZ"], [499, 1, 800, 0], rtol=1e-9)


def test_logistic_births_bring_a_crowd_down_to_its_capacity():
    model = model_of("S I", flow(None, "S", total="S*(1 - S/50)"), flow("S", "I", rate="I"))
    path = jaxepi.simulate(model, until=2, every=1, initial={"S": 200})
    np.testing.assert_allclose(path["S"], 50 / (1 - 0.75 * np.exp(-path.t)), rtol=1e-4)


def test_hosts_rest_at_their_carrying_capacity_unless_they_are_wiped_out(run):
    births = "N*exp(-ricker*N/K) + allee*N*(2*(N/K - 0.6)*(1 - N/K) - 0.7)"
    model = model_of(
        "S I",
        flow(None, "S", total=births),
        flow("S", "I", rate="beta*I/N"),
        flow("I", None, rate="virulence"),
        flow(["S", "I"], None, rate="0.3 + crowding*N/K"),
        N="S + I",
        **dict.fromkeys(("K", "ricker", "allee", "crowding", "beta", "virulence"), 1),
    )
    kinds = [
        (1, 0, 0, 2, 0.05),
        (0, 1, 0, 2, 0.05),
        (0, 0, 0.7, 2, 0.05),
        (0, 0, 0.7, 4.2, 3),
        (0, 0, 0.7, 6, 3),
    ]
    rows = np.array([(*kind, scale) for kind in kinds for scale in (1e-6, 1e9)])
    columns = dict(
        zip(("ricker", "allee", "crowding", "beta", "virulence", "K"), rows.T.tolist(), strict=True)
    )
    points = run(model, table={"columns": columns}, outputs=STATES).points

    def expected(ricker, allee, crowding, beta, virulence, scale):
        def net(n):
            return np.exp(-ricker * n) + allee * (2 * (n - 0.6) * (1 - n) - 0.7) - 0.3 - crowding * n

        def share(n):
            return 1 - (virulence + 0.3 + crowding * n) / beta

        full = brentq(net, 0.8, 2, xtol=1e-14)
        thinned = brentq(lambda n: net(n) - virulence * share(n), 0.8 * allee, full, xtol=1e-14)
        return full * scale, 1 / (1 - share(full)), thinned * share(thinned) * scale

    free, r0, cases = np.transpose([expected(*row) for row in rows[:-2]])
    assert_ok(points[:-2], dfe_S=free, R0=r0, eq_I=cases)
    assert set(points.cause[-2:]) == {"the infection leaves its hosts no state of rest"}


def test_the_fittest_strain_wins_however_narrowly_unless_another_takes_over_its_cases(run):
    model = open_model_of(
        "S A B",
        flow("S", "A", rate="3*A"),
        flow("S", "B", rate="beta*B"),
        flow("A", "B", rate="takeover*B"),
        flow("B", "S", rate=2),
        infected="A B",
        death=0.5,
        beta=1,
        takeover=1,
    )
    columns = {"beta": [0, 15 - 1e-6, 15 + 1e-6, 4, 4, 4], "takeover": [0, 0, 0, 1, 3, 20]}
    points = run(model, table={"columns": columns}, outputs=STATES).points
    assert_ok(points[:3], eq_A=[5 / 6, 5 / 6, 0], eq_B=[0, 0, 1 - 2.5 / (15 + 1e-6)])

    def slopes(_time, cases, takeover):
        a, b = cases
        return a * (3 * (1 - a - b) - takeover * b - 0.5), b * (4 * (1 - a - b) + takeover * a - 2.5)

    ends = [
        solve_ivp(slopes, (0, 2000), [0.1, 0.1], "LSODA", args=(takeover,), rtol=1e-12, atol=1e-16).y[:, -1]
        for takeover in points.takeover[3:]
    ]
    first, second = np.round(ends, 13).T
    assert_ok(points[3:], eq_A=first, eq_B=second)


def test_no_unit_of_people_bacteria_or_time_matters(run):
    model = model_of(
        "S I W",
        flow(None, "S", total="0.01*people*pace"),
        flow("S", "I", rate="pace*0.4*W/(germs + W)"),
        flow(None, "W", total="pace*I*germs/people"),
        flow("I", None, rate="0.2*pace"),
        flow("W", None, rate="0.5*pace"),
        flow(["S", "I"], None, rate="0.01*pace"),
        infected="I W",
        **dict.fromkeys(("people", "germs", "pace"), 1),
    )
    grid = {"people": [1e-9, 1e12], "germs": [1e-9, 1e12], "pace": [1e-5, 4e4]}
    points = run(model, grid=grid, outputs=STATES).points
    cases = brentq(lambda i: 0.8 * (1 - 21 * i) / (1 + 2 * i) - 0.21, 0, 1, xtol=1e-15)
    assert_ok(points, R0=(0.8 / 0.21) ** 0.5, eq_I=cases * points.people, eq_W=2 * cases * points.germs)


def test_latency_recovery_and_waning_written_with_lag(run):
    model = open_model_of(
        "S E I R",
        flow("S", "E", rate="beta*I/N"),
        flow("E", "I", total="beta*exp(-death*latent)*lag(I, latent)*lag(S/N, latent)"),
        flow("I", "R", total="lag(cases, latent + 5)*exp(-death*(latent + 5))"),
        flow("R", "S", total="lag(cases, latent + 45)*exp(-death*(latent + 45))"),
        infected="E I",
        N="S + E + I + R",
        cases="beta*S*I/N",
        beta=0.5,
        death=0.003,
        latent=2,
    )
    latent = np.array([0, 2, 30])
    outputs = STATES | {"critical": ["beta"], "growth_rate": True}
    points = run(model, grid={"latent": list(latent)}, outputs=outputs).points
    alive = np.exp(-0.003 * (latent + np.array([[0], [5], [45]])))
    r0 = 0.5 * (alive[0] - alive[1]) / 0.003
    cases = 0.003 * (1 - 1 / r0) / (1 - alive[2])
    growth = [
        brentq(lambda x, d=d: 0.5 * np.exp(-x * d) * -np.expm1(-5 * x) - x, 1e-3, 1) - 0.003 for d in latent
    ]
    assert_ok(points, R0=r0, critical_beta=0.5 / r0, eq_S=1 / r0, eq_I=cases * r0 / 0.5, growth_rate=growth)
    np.testing.assert_allclose(points.eq_E, cases * (1 - alive[0]) / 0.003, rtol=1e-8, atol=1e-20)


def test_a_lagged_latency_in_which_nobody_dies(run):
    model = model_of(
        "S E I",
        flow("S", "E", total="cases"),
        flow("E", "I", total="lag(cases, 3)"),
        flow("I", "S", rate=0.25),
        infected="E I",
        cases="beta*S*I/(S + E + I)",
        beta=1,
    )
    outputs = STATES | {"stability": True}
    points = run(model, simulate={"initial": {"S": 700}}, outputs=outputs).points
    assert_ok(points, R0=4, eq_E=225, eq_I=300)
    assert points.stable.all()
