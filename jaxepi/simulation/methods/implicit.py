"""One step of a diagonally implicit pair whose first stage is explicit (Hairer and Wanner 1996, IV.8).

    k_i = f(t + c_i*h, y + h*sum_(j<i) A_ij*k_j + h*gamma*k_i)

Each stage takes a fixed number of simplified Newton steps, with one inverse of I - h*gamma*J for the whole step. The
last correction counts as error, so a step on which they do not converge is tried again, shorter. The work grows with
the cube of the number of states.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.numerics.matrices import inverse
from jaxepi.simulation.methods.runge_kutta import Derivatives, State, Step, Tableau

_ITERATIONS = 4


def step(
    tableau: Tableau,
    slopes_at: Callable[[State, Array], Derivatives],
    start: State,
    length: Array,
    ravel: Callable[[State], tuple[Array, Callable[[Array], State]]] = ravel_pytree,
) -> Step:
    """`slopes_at` takes a state and a share of the step. `ravel` gives all states as one vector, and the way back."""
    slopes_at, zero = jax.jit(slopes_at), jnp.zeros((), length.dtype)
    first = slopes_at(start, zero)
    origin, unravel = ravel({key: start[key] for key in first.rates})
    reach = length * float(tableau.diagonal)

    def rates_at(state: Array, share: Array) -> tuple[Array, Derivatives]:
        slopes = slopes_at(start | unravel(state), share)
        return ravel(slopes.rates)[0], slopes._replace(rates={})

    jacobian = jax.jacfwd(lambda state: rates_at(state, zero + 0.5)[0])(lax.stop_gradient(origin))
    jacobian = lax.stop_gradient(jnp.where(jnp.isfinite(jacobian), reach * jacobian, 0))
    damping = inverse(jnp.eye(len(origin), dtype=origin.dtype) - jacobian)

    def add_stage(held: tuple[Array, Array, Array], row: tuple) -> tuple[tuple, Derivatives]:
        (earlier, rates, unsettled), (index, weights, share) = held, row
        known = origin + length * jnp.matmul(weights, earlier, precision="highest")

        def corrected(_: int, trial: tuple) -> tuple:
            found, slopes = rates_at(known + reach * trial[0], share)
            change = jnp.matmul(damping, found - trial[0], precision="highest")
            return trial[0] + change, change, slopes

        rates, change, slopes = lax.fori_loop(
            0, _ITERATIONS, corrected, (rates, rates, first._replace(rates={}))
        )
        earlier = lax.dynamic_update_index_in_dim(earlier, rates, index, 0, allow_negative_indices=False)
        return (earlier, rates, jnp.maximum(unsettled, jnp.abs(length * change))), slopes

    count, rates = len(tableau.matrix), ravel(first.rates)[0]
    weights, shares = (
        table[1:].astype(length.dtype) for table in (np.tril(tableau.matrix, -1), tableau.shares)
    )
    held = jnp.broadcast_to(rates, (count, len(rates))), rates, jnp.zeros_like(rates)
    (rates, _, unsettled), later = lax.scan(add_stage, held, (np.arange(1, count), weights, shares))
    stages = jax.tree.map(
        lambda one, others: jnp.append(one[None], others, 0), first._replace(rates={}), later
    )
    return Step(tableau, start, length, stages._replace(rates=jax.vmap(unravel)(rates)), unravel(unsettled))
