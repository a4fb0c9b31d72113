"""One step of a diagonally implicit pair whose first stage is explicit (Hairer and Wanner 1996, IV.8).

    k_i = f(t + c_i*h, y + h*sum_(j<i) A_ij*k_j + h*gamma*k_i)

Each stage takes a fixed number of simplified Newton steps, with one inverse of I - h*gamma*J for the whole step. The
last correction counts as error, so a step on which they do not converge is tried again, shorter. The work grows with
the cube of the number of states.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.numerics.matrices import inverse
from jaxepi.simulation.methods.runge_kutta import Derivatives, State, Step, Tableau, put_row

# A fixed number in each stage keeps the points of a batch together, and can be differentiated.
_NEWTON_STEPS = 4


class _Stages(NamedTuple):
    """Those found so far."""

    rates: Array  # by stage and state. The rows that are still to come have a weight of 0
    newest: Array  # the last one's rates, which are the first guess for the next
    newton_error: Array  # of each state: the largest last correction of any stage


class _Iterate(NamedTuple):
    rates: Array
    correction: Array  # that led to them
    outputs: Derivatives  # all else that the field gave


def step(
    tableau: Tableau,
    field: Callable[[State, Array], Derivatives],
    start: State,
    length: Array,
    ravel: Callable[[State], tuple[Array, Callable[[Array], State]]] = ravel_pytree,
) -> Step:
    """`field` takes a state and a share of the step. `ravel` gives all states as one vector, and the way back."""
    field, zero = jax.jit(field), jnp.zeros((), length.dtype)
    first = field(start, zero)
    first_rates, first_outputs = ravel(first.rates)[0], first._replace(rates={})
    origin, unravel = ravel({key: start[key] for key in first.rates})
    h_gamma = length * float(tableau.diagonal)

    def rates_at(state: Array, share: Array) -> tuple[Array, Derivatives]:
        found = field(start | unravel(state), share)
        return ravel(found.rates)[0], found._replace(rates={})

    # The Jacobian only steers the iteration. So it needs no derivatives, and an entry that is not finite is dropped.
    # It is taken at the state of the step's start, and at the time of its middle.
    jacobian = jax.jacfwd(lambda state: rates_at(state, zero + 0.5)[0])(lax.stop_gradient(origin))
    scaled = lax.stop_gradient(jnp.where(jnp.isfinite(jacobian), h_gamma * jacobian, 0))
    newton_inverse = inverse(jnp.eye(len(origin), dtype=origin.dtype) - scaled)

    def add_stage(stages: _Stages, row: tuple) -> tuple[_Stages, Derivatives]:
        index, weights, share = row
        explicit_part = origin + length * jnp.matmul(weights, stages.rates, precision="highest")

        def corrected(_: int, iterate: _Iterate) -> _Iterate:
            rates, outputs = rates_at(explicit_part + h_gamma * iterate.rates, share)
            correction = jnp.matmul(newton_inverse, rates - iterate.rates, precision="highest")
            return _Iterate(iterate.rates + correction, correction, outputs)

        last = lax.fori_loop(
            0, _NEWTON_STEPS, corrected, _Iterate(stages.newest, stages.newest, first_outputs)
        )
        newton_error = jnp.maximum(stages.newton_error, jnp.abs(length * last.correction))
        return _Stages(put_row(stages.rates, index, last.rates), last.rates, newton_error), last.outputs

    count = len(tableau.matrix)
    weights = np.tril(tableau.matrix, -1)[1:].astype(length.dtype)
    rows = np.arange(1, count), weights, tableau.nodes[1:].astype(length.dtype)
    blank = _Stages(
        jnp.broadcast_to(first_rates, (count, len(origin))), first_rates, jnp.zeros_like(first_rates)
    )
    stages, later_outputs = lax.scan(add_stage, blank, rows)
    outputs = jax.tree.map(lambda one, others: jnp.append(one[None], others, 0), first_outputs, later_outputs)
    derivatives = outputs._replace(rates=jax.vmap(unravel)(stages.rates))
    return Step(tableau, start, length, derivatives, unravel(stages.newton_error))
