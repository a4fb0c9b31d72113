"""Steady states with groups, against hand-written matrices, SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import flow
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve, minimize_scalar

import jaxepi
from jaxepi import InputError, Model
from jaxepi.steady.elimination import visits

CONTACTS = np.array([[6.0, 2.0, 0.3], [1.5, 5.0, 1.0], [0.4, 2.0, 3.0]])
TRAVEL = np.array([[0.0, 0.3], [0.1, 0.0]])


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def settled(change, start):
    end = solve_ivp(lambda _, state: change(state), (0, 3000), start, "LSODA", rtol=1e-8, atol=1e-12).y[:, -1]
    return fsolve(change, end, xtol=1e-11)


def assert_ok(point, **expected):
    assert point.status == "ok"
    for column, value in expected.items():
        np.testing.assert_allclose(point[column], value, rtol=1e-8, atol=1e-14, err_msg=column)


@pytest.mark.slow
def test_ageing_and_travel_with_one_reservoir_for_all(run):
    moves = [
        move
        for name in "SI"
        for move in (
            flow(f"{name}[age, town]", f"{name}[age+1, town]", rate=0.1),
            flow(
                f"{name}[age, town]",
                f"{name}[age, other]",
                rate="travel[town, other]",
                **{"for": "other in town"},
            ),
        )
    ]
    force = "beta[town]*sum(contacts[age, h]*I[h, town] for h in age) + 0.02*W"
    model = Model(
        ["S[age, town]", "I[age, town]", "R", "W"],
        ["I", "W"],
        [
            *moves,
            flow(None, "S[young, town]", total="births[town]"),
            flow("S[age, town]", "I[age, town]", rate=force, name="cases"),
            flow("I[age, town]", "R", rate=2),
            flow("R", "S[old, town]", rate=0.1),
            flow(None, "W", total="3*sum(I)"),
            flow("W", None, rate=1),
            flow(["S", "I", "R"], None, rate=0.05),
        ],
        {"beta[town]": [1, 0.5], "births[town]": [0.1, 0.04]}
        | {"contacts[age, age]": CONTACTS.tolist(), "travel[town, town]": TRAVEL.tolist()},
        strata={"age": ["young", "grown", "old"], "town": ["hill", "port"]},
    )
    outputs = {"equilibrium": True, "growth_rate": True, "critical": ["beta[port]"]}
    outputs["elasticities"] = ["beta", "contacts[old, grown]"]
    points = run(model, grid={"beta[hill]": [0.1, 3]}, outputs=outputs).points

    rates = np.kron(0.1 * np.eye(3, k=1), np.eye(2)) + np.kron(np.eye(3), TRAVEL)
    moving = rates.T - np.diag(rates.sum(1) + 0.05)
    births = np.array([0.1, 0.04, 0, 0, 0, 0])
    free = np.linalg.solve(moving, -births)

    def linearised(beta, contacts=CONTACTS):
        new, transitions = np.zeros((2, 7, 7))
        new[:6] = free[:, None] * np.column_stack([np.kron(contacts, np.diag(beta)), np.full(6, 0.02)])
        new[6, :6], transitions[:6, :6], transitions[6, 6] = 3, 2 * np.eye(6) - moving, 1
        return new, transitions

    def r0(*given):
        new, transitions = linearised(*given)
        return radius(new @ np.linalg.inv(transitions))

    def change(state, beta):
        s, i, r, w = state[:6], state[6:12], state[12], state[13]
        cases = s * (np.kron(CONTACTS, np.diag(beta)) @ i + 0.02 * w)
        returning = 0.1 * r * np.array([0, 0, 0, 0, 1, 1])
        return np.r_[
            births + moving @ s - cases + returning,
            moving @ i + cases - 2 * i,
            2 * i.sum() - 0.25 * r,
            3 * i.sum() - w,
        ]

    for (_, point), hill in zip(points.iterrows(), (0.1, 3), strict=True):
        beta = np.array([hill, 0.5])
        state = settled(lambda state, beta=beta: change(state, beta), np.r_[free, np.full(8, 0.01)])
        assert_ok(
            point, R0=r0(beta), dfe_S=free.sum(), eq_I=state[6:12].sum(), eq_R=state[12], eq_W=state[13]
        )
        assert_ok(point, **{"dfe_S[grown,port]": free[3], "eq_I[old,hill]": state[10]})
        assert_ok(point, eq_cases=2.05 * state[6:12].sum(), endemic_states=r0(beta) > 1)
        assert_ok(point, growth_rate=np.linalg.eigvals(np.subtract(*linearised(beta))).real.max())
        up, one = np.exp([1e-5, -1e-5]), np.outer([0, 0, 1], [0, 1, 0])
        slopes = [
            np.log(r0(beta * up[0]) / r0(beta * up[1])),
            np.log(r0(beta, CONTACTS * up[0] ** one) / r0(beta, CONTACTS * up[1] ** one)),
        ]
        found = point[["elasticity_beta", "elasticity_contacts[old,grown]"]].astype(float)
        np.testing.assert_allclose(found, np.array(slopes) / 2e-5, atol=1e-8)
    assert_ok(
        points.iloc[0], **{"critical_beta[port]": brentq(lambda port: r0([0.1, port]) - 1, 0, 9, xtol=1e-13)}
    )
    assert points["critical_beta[port]_status"][1] == "unreachable"


@pytest.mark.slow
def test_a_population_that_its_births_keep_constant():
    count = 9
    contacts = np.exp(-np.abs(np.subtract.outer(np.arange(count), np.arange(count))) / 2)
    model = Model(
        ["S[age]", "I[age]", "R[age]"],
        ["I"],
        [
            flow(None, "S[1]", total="death*sum(S + I + R)"),
            flow(["S", "I", "R"], None, rate="death"),
            *(flow(f"{name}[age]", f"{name}[age+1]", rate=0.2) for name in "SIR"),
            flow("S[age]", "I[age]", rate="sum(contacts[age, h]*I[h]/(S[h] + I[h] + R[h]) for h in age)"),
            flow("I", "R", rate=1),
        ],
        {"death": 0.04, "contacts[age, age]": contacts.tolist()},
        strata={"age": count},
    )

    def infected(death):
        moving = 0.2 * (np.eye(count, k=-1) - np.diag(np.arange(count) < count - 1)) - death * np.eye(count)
        births = death * 900 * np.eye(count)[0]
        people = np.linalg.solve(moving, -births)

        def change(state):
            s, i = state.reshape(2, -1)
            cases = s * (contacts @ (i / people))
            return np.r_[births + moving @ s - cases, moving @ i + cases - i]

        return settled(change, np.r_[people / 2, people / 100])[count:]

    def found(death):
        return jaxepi.equilibrium(model, {"death": death}, initial={"S[age]": 100}).by_group["I"]

    value, slope = jax.jvp(found, (0.04,), (1.0,))
    np.testing.assert_allclose(value, infected(0.04), rtol=1e-8)
    np.testing.assert_allclose(slope, (infected(0.040001) - infected(0.039999)) / 2e-6, rtol=1e-5)


@pytest.mark.slow
def test_groups_that_do_not_touch_as_arrays():
    count = 40
    model = Model(
        ["S[town]", "I[town]"],
        ["I"],
        [
            flow("S[town]", "I[town]", rate="beta[town]*share[town]*(1 + boost*share[town])"),
            flow("I", "S", rate=1),
        ],
        {
            "beta[town]": 1,
            "boost": 0,
            "share[town]": "I[town]/people[town]",
            "people[town]": np.logspace(1, 7, count).tolist(),
        },
        strata={"town": count},
    )
    people, beta = (
        np.logspace(1, 7, count),
        np.random.default_rng(0).permutation(np.linspace(0.4, 3, count) + 0.003),
    )

    def total(beta, boost):
        state = jaxepi.equilibrium(model, {"beta": beta, "boost": boost}, initial={"S[town]": people})
        return state["I"], state

    betas = np.array([beta, beta / 4, np.where(np.arange(count) == 0, 1.001, 0.999)])
    # In the last, each town could be free of infection or not, and the most infection is in all that can hold it.
    slopes, state = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(
        np.array([*betas, beta / 4]), np.array([0, 0, 0, 5.0])
    )
    np.testing.assert_allclose(state.by_group["I"][:3], people * np.maximum(1 - 1 / betas, 0), rtol=1e-9)
    np.testing.assert_allclose(slopes[:3], people * (betas > 1) / betas**2, rtol=1e-7, atol=1e-9)
    square = 36 - 80 / beta
    upper = np.where(square > 0, (4 + np.abs(square) ** 0.5) / 10, 0)
    np.testing.assert_allclose(state.by_group["I"][3], people * upper, rtol=1e-9)
    np.testing.assert_array_equal(state["I[7]"], state.by_group["I"][:, 6])
    np.testing.assert_allclose(state.disease_free["S[40]"], 1e7)
    assert state.status.tolist() == [0, 0, 0, 0] and state.endemic_states[:3].tolist() == [1, 0, 1]
    with pytest.raises(KeyError, match="41"):
        state["I[41]"]
    with pytest.raises(InputError, match=r"beta: expected one number or 40 \(town\), got 3"):
        jaxepi.r0(model, {"beta": jnp.ones(3)})


def test_identical_groups_are_the_model_without(run):
    def model(at, force, **strata):
        flows = [
            flow(None, f"S{at}", total=0.02 / strata.get("age", 1)),
            flow(["S", "V", "I"], None, rate=0.02),
            flow("S", "V", rate="vaccination"),
            flow("V", "S", rate="0.3*(a > 4)"),
            flow("S", "I", rate=force, name="cases"),
            flow("V", "I", rate=f"0.2*{force}", name="cases"),
            flow("I", None, after=0.5),
        ]
        return Model([f"{name}{at}" for name in "SVI"], ["I"], flows, {"vaccination": 0.1}, strata=strata)

    outputs = {"equilibrium": True}
    one = run(model("", "8*I"), outputs=outputs).points.iloc[0]
    several = run(model("[age]", "8*sum(I)", age=5), outputs=outputs).points.iloc[0]
    assert_ok(several, **one[["R0", "dfe_V", "eq_V", "eq_I", "eq_cases"]])
    assert_ok(several, **{"eq_cases[3]": one.eq_cases / 5})


@pytest.mark.parametrize("count", [7, 131])
def test_visits_keep_their_accuracy_when_hardly_anyone_leaves(count):
    moves = np.random.default_rng(0).uniform(size=(count, count)) ** 4
    generator = np.diag(moves.sum(1)) - moves
    inverse = jax.jit(visits)
    np.testing.assert_allclose(
        inverse(moves, np.ones(count))[0], np.linalg.inv(generator + np.eye(count)), rtol=1e-11
    )
    stationary = np.linalg.solve((generator + 1).T, np.ones(count))
    np.testing.assert_allclose(1e-30 * inverse(moves, np.full(count, 1e-30))[0][0], stationary, rtol=1e-11)


def test_one_group_has_the_two_close_endemic_states_of_a_model_without_groups(run):
    flows = [
        {"to": "S", "total": 0.01},
        {"from": "S", "to": "V", "rate": 2},
        {"from": "S", "to": "I", "rate": "beta*I[town]"},
        {"from": "V", "to": "I", "rate": "0.05*beta*I[town]"},
        {"from": "I", "to": "S", "rate": 4},
        {"from": ["S", "V", "I"], "rate": 0.01},
    ]
    model = Model(["S[town]", "V[town]", "I[town]"], ["I"], flows, {"beta": 1}, strata={"town": 1})

    def needed(infected):
        """The beta at which this many are infected at rest."""
        return brentq(
            lambda beta: (
                beta
                * (0.01 + 4 * infected)
                / (2.01 + beta * infected)
                * (1 + 0.1 / (0.01 + 0.05 * beta * infected))
                - 4.01
            ),
            1,
            200,
        )

    fold = minimize_scalar(needed, bounds=(0.01, 0.9), method="bounded", options={"xatol": 1e-8})
    above = fold.x * 1.02
    points = run(
        model, grid={"beta": [fold.fun * (1 - 1e-4), needed(above)]}, outputs={"equilibrium": True}
    ).points
    assert points.endemic_states.tolist() == [0, 2]
    np.testing.assert_allclose(points.eq_I, [0, above], rtol=1e-6)
