"""The linearised transport through age, against matrices written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi import Model
from jaxepi.equations.linear_transport import Conditions, LinearTransport, receiver
from jaxepi.equations.lowering import lower
from jaxepi.equations.vector import Layout
from jaxepi.model.names import Resolver

FLOWS = [
    {"to": "S", "total": 1},
    {"from": "S", "to": "I", "rate": "a*I"},
    {"from": "S", "to": "V", "rate": 0.5, "keep_age": True},
    {"from": "S", "to": "V", "fraction": 0.2, "at_age": 1, "keep_age": True},
    {"from": "S", "to": "I", "fraction": "0.1*I", "at_age": 1},
    {"from": "V", "to": "W", "after": 2, "keep_age": True},
    {"from": "W", "to": "I", "after": 3},
]
CASES, DENSITY = 3.0, np.array([10.0, 20, 30])


@pytest.fixture(scope="module")
def derivatives():
    """By the densities of S, V and W, and by I. The rows are those densities, their sizes, and what I gains."""
    equations = lower(Resolver(Model(["S", "V", "W", "I"], ["I"], FLOWS, {}), ()))
    variables = [*equations.signals, *(receiver(equations, name) for name in "SVW")]
    transport = LinearTransport(equations, "SVW", Layout(dict.fromkeys(variables, ()), equations))

    def both(age, point):
        conditions = Conditions({}, point[3:])
        return transport.rates(conditions, age, point[:3]), transport.jump(conditions, age, point[:3])

    compiled = jax.jit(jax.jacfwd(both, 1))
    return lambda age: compiled(jnp.asarray(age), np.append(DENSITY, CASES))


def test_rates_move_people_and_are_read_by_the_outputs(derivatives):
    expected = np.zeros((7, 4))
    expected[0], expected[1, 0], expected[6] = [-0.5 - 1.5, 0, 0, -5], 0.5, [1.5, 0, 0, 5]
    expected[3:6, :3] = np.eye(3)
    assert derivatives(0.5)[0] == pytest.approx(expected)


def test_doses_at_one_age_each_take_their_share_of_all_who_reach_it(derivatives):
    expected = np.zeros((7, 4))
    expected[:3], expected[6] = [[0.5, 0, 0, -1], [0.2, 1, 0, 0], [0, 0, 1, 0]], [0.3, 0, 0, 1]
    assert derivatives(1.0)[1] == pytest.approx(expected)


def test_those_who_arrive_after_the_end_of_a_stay_go_on_at_once(derivatives):
    assert derivatives(2.5)[0][:3, 0] == pytest.approx(np.array([-8, 0, 0.5]))
    rates = derivatives(4.0)[0]
    assert rates[:, 0] == pytest.approx(np.array([-12.5, 0, 0, 1, 0, 0, 12.5]))
    assert not rates[:, 1:3].any()
