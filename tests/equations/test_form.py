"""The one form of the equations: what each written flow is lowered to, and the derivatives of the result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import flow, model_of

from jaxepi import Model
from jaxepi.equations.flows import AgeJump, Flux, Pulse, Rate
from jaxepi.equations.graph import reached, strong_components
from jaxepi.equations.linear import Linearisation
from jaxepi.equations.lowering import lower
from jaxepi.equations.stationary import GROWTH, at_rest, growing
from jaxepi.equations.vector import Layout
from jaxepi.model.across import across
from jaxepi.model.expression import ONE, constant, size
from jaxepi.model.names import Resolver
from jaxepi.model.scope import Scope


def lowered(model, *inputs):
    return lower(Resolver(model, inputs))


def test_every_way_to_write_a_flow_becomes_one_of_four_terms():
    equations = lowered(
        model_of(
            "S V E I R",
            flow(None, "S", total=1),
            flow("S", "E", total="3*S*I"),
            flow("S", "V", total=0.1),
            flow("S", "V", fraction=0.5, at=[1, 2]),
            flow("V", "S", after=5),
            flow("V", "R", fraction=0.25, at_age=2),
            flow("E", "I", after={"gamma": {"mean": 2, "sd": 1}}),
            flow("I", "R", rate=1),
            infected="E I",
        )
    )
    assert list(map(type, equations.flows)) == [Flux, Rate, Flux, Pulse, AgeJump, AgeJump, Rate, Rate]
    dose, end = equations.compartments["V"].jumps
    assert (dose.age, dose.amount, dose.is_final) == (constant(2), constant(0.25), False)
    assert (end.age, end.amount, end.is_final) == (constant(5), ONE, True)
    assert equations.families == (("V",), ("E",))
    assert equations.infections == (equations.flows[1],)


def test_an_age_that_is_kept_joins_compartments_only_where_it_matters():
    def families(death):
        moves = flow("S", "V", rate=1, keep_age=True), flow("V", None, rate=death), flow("S", "I", rate="I")
        return lowered(model_of("S V I", *moves)).families

    assert families(0.1) == ()
    assert families("0.1*a") == (("S", "V"),)


def test_a_lagged_share_of_the_inflow_is_a_fixed_stay():
    infections = flow("S", "E", total="2*S*I")
    onset = flow("E", "I", total="exp(-0.3*delay)*lag(I*2*S, delay)")
    model = model_of("S E I", infections, onset, flow("E", None, rate=0.3), infected="E I", delay=1)
    equations, scope = lowered(model, "delay"), Scope.of({"delay": 4.0}).given({GROWTH: jnp.asarray(0.2)})
    for changed, growth in ((at_rest(equations), 0), (growing(equations), 0.2)):
        survival = np.exp(-(0.3 + growth) * 4)
        leaving = changed.compartments["E"].rates[0]
        assert scope(leaving.amount) == pytest.approx((0.3 + growth) * survival / (1 - survival))


def test_the_jacobians_of_seir_are_van_den_driessche_and_watmoughs():
    model = model_of(
        "S E I",
        flow("S", "E", rate="3*I/(1 + I)"),
        flow("E", "I", rate=0.5),
        flow("I", None, rate=0.2),
        infected="E I",
    )
    equations = lowered(model)
    variables = Layout.of_signals([size("E"), size("I")], equations)
    linearisation = Linearisation(equations, variables, equations.flows)
    found = linearisation.jacobian(Scope({size("S"): jnp.asarray(0.8)}), jnp.zeros(2))
    np.testing.assert_allclose([found.transmissions[name] for name in "EI"], [[0, 2.4], [0, 0]])
    np.testing.assert_allclose([found.transitions[name] for name in "EI"], [[-0.5, 0], [0.5, -0.2]])


def test_the_jacobians_between_groups_hold_the_contacts_and_the_moves():
    contacts = np.array([[1.0, 2, 0], [3, 4, 5], [0, 6, 7]])
    flows = [
        {"from": "S", "to": "I", "rate": "sum(contacts[age, j]*I[j] for j in age)"},
        {"from": "I[age]", "to": "I[age+1]", "rate": 0.1},
    ]
    model = Model(
        ["S[age]", "I[age]"], ["I"], flows, {"contacts[age, age]": contacts.tolist()}, strata={"age": 3}
    )
    equations = lowered(model)
    variables = Layout.of_signals([size("I")], equations)
    linearisation = Linearisation(equations, variables, equations.flows)

    def matrices(values):
        found = linearisation.jacobian(Scope.of(values).given({size("S"): jnp.asarray(0.5)}), jnp.zeros(3))
        return [
            variables.stacked({size("I"): rows["I"]}) for rows in (found.transmissions, found.transitions)
        ]

    transmissions, transitions = jax.jit(lambda: across(equations.strata, matrices, {}))()
    np.testing.assert_allclose(transmissions, 0.5 * contacts)
    np.testing.assert_allclose(transitions, [[-0.1, 0, 0], [0.1, -0.1, 0], [0, 0.1, 0]])


def test_paths_and_strong_components():
    edges = [("a", "b"), ("b", "a"), ("b", "c"), ("d", "c")]
    assert reached("a", edges) == {"a", "b", "c"}
    assert strong_components("abcd", edges) == [("a", "b"), ("c",), ("d",)]
