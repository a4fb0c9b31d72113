"""Hosts and vectors, carrying capacities, strains, reservoirs and lagged stays, against closed forms and SciPy."""

import numpy as np
import pytest
from builders import flow, model_of, open_model_of
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import lambertw

import jaxepi

STATES = {"equilibrium": True}


def assert_ok(points, **expected):
    assert points.status.tolist() == ["ok"] * len(points)
    for column, values in expected.items():
        np.testing.assert_allclose(points[column], values, rtol=1e-8, err_msg=column)


def settled(slopes, start, until):
    return solve_ivp(lambda _, state: slopes(*state), (0, until), start, "LSODA", rtol=1e-12, atol=1e-16).y[
        :, -1
    ]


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


@pytest.mark.parametrize("births", ["0.375*unit*(S + I)", "0.25*(U + Z)*(1 - (U + Z)/(3000*unit))"])
def test_closed_hosts_beside_open_vectors_in_any_unit(run, births):
    unit = np.array([1e-9, 1, 1e12])
    sections = {"grid": {"unit": list(unit)}, "simulate": {"initial": {"S": 500}}, "outputs": STATES}
    points = run(malaria(flow(None, "U", total=births)), **sections).points
    squared = 0.2 * 3 * 0.1 / 0.04 / 0.125
    share = (squared - 1) / (squared + 0.1 / 0.125)
    assert_ok(points, R0=squared**0.5, dfe_U=1500 * unit, eq_I=500 * share, eq_S=500 * (1 - share))


def test_a_closed_part_needs_initial_and_then_starts_at_rest():
    model = malaria(flow(None, "U", total=100))
    with pytest.raises(jaxepi.InputError, match="population of S, I is closed"):
        jaxepi.r0(model)
    path = jaxepi.simulate(model, until=1, every=1, start="disease_free", initial={"S": 499, "I": 1})
    np.testing.assert_allclose([path[name][0] for name in "SIUZ"], [499, 1, 800, 0], rtol=1e-9)


@pytest.mark.parametrize(
    ("births", "crowding", "net"),
    [
        ("N", "0.7*N/K", lambda n: 0.7 * (1 - n)),
        ("N*exp(-N/K)", 0, lambda n: np.exp(-n) - 0.3),
        ("0.3*N + 2*N*(N/K - 0.6)*(1 - N/K)", 0, lambda n: 2 * (n - 0.6) * (1 - n)),
    ],
    ids=["deaths", "Ricker", "Allee"],
)
def test_hosts_rest_at_their_carrying_capacity(run, births, crowding, net):
    model = model_of(
        "S I",
        flow(None, "S", total=births),
        flow("S", "I", rate="2*I/K"),
        flow("I", None, rate=0.05),
        flow(["S", "I"], None, rate=f"0.3 + {crowding}"),
        N="S + I",
        K=1,
    )
    scale, full = np.array([1e-6, 1, 1e9]), brentq(net, 0.8, 2, xtol=1e-14)

    def leaving(n):
        return 0.35 + (0.7 * n if crowding else 0)

    people = brentq(lambda n: n * net(n) - 0.05 * (n - leaving(n) / 2), 0.8, full, xtol=1e-14)
    points = run(model, grid={"K": list(scale)}, outputs=STATES).points
    assert_ok(
        points, dfe_S=full * scale, R0=2 * full / leaving(full), eq_I=(people - leaving(people) / 2) * scale
    )


def test_an_infection_can_thin_its_hosts_or_wipe_them_out(run):
    model = model_of(
        "S I",
        flow(None, "S", total="S + I"),
        flow("S", "I", rate="beta*I/(S + I)"),
        flow("I", None, rate=3),
        flow(["S", "I"], None, rate="0.5 + (S + I)/200"),
        beta=4,
    )
    beta = np.array([4.05, 4.15, 6])
    share = (beta - 4) / (beta - 3)
    points = run(model, grid={"beta": list(beta)}, outputs=STATES).points
    assert_ok(points[:2], eq_I=(share * 200 * (0.5 - 3 * share))[:2])
    assert points.status[2] == "no_steady_state"


def test_the_fittest_strain_excludes_the_others_however_narrowly(run):
    strains = [flow("S", "A", rate="2*A"), flow("S", "B", rate="beta*B"), flow("S", "C", rate="1.5*C")]
    model = open_model_of(
        "S A B C R", *strains, flow(list("ABC"), "R", rate=0.9), infected="A B C", death=0.1, beta=1
    )
    beta = np.array([0, 2 - 1e-7, 2 + 1e-7, 30])
    points = run(model, grid={"beta": list(beta)}, outputs=STATES).points
    assert_ok(points, eq_A=0.05 * (beta < 2), eq_B=0.1 * (1 - 1 / np.maximum(beta, 2)) * (beta > 2), eq_C=0)


def test_strains_coexist_by_superinfection(run):
    model = open_model_of(
        "S A B",
        flow("S", "A", rate="3*A"),
        flow("S", "B", rate="4*B"),
        flow("A", "B", rate="takeover*B"),
        flow("B", "S", rate=2),
        infected="A B",
        death=0.5,
        takeover=1,
    )
    points = run(model, grid={"takeover": [1, 3, 20]}, outputs=STATES).points
    ends = np.array(
        [
            settled(
                lambda a, b, k=k: [a * (3 * (1 - a - b) - k * b - 0.5), b * (4 * (1 - a - b) + k * a - 2.5)],
                [0.1, 0.1],
                2000,
            )
            for k in points.takeover
        ]
    )
    assert_ok(points, eq_A=ends[:, 0].round(13), eq_B=ends[:, 1].round(13))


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
    outputs = STATES | {"growth_rate": True, "stability": True}
    points = run(model, simulate={"initial": {"S": 700}}, outputs=outputs).points
    assert_ok(points, R0=4, eq_E=225, eq_I=300, growth_rate=lambertw(3 * np.exp(0.75)).real / 3 - 0.25)
    assert points.stable.all()
