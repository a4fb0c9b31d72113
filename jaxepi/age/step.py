"""One step of du/da = u A(a) across a panel of age, with the integrals of W(a) u over it and their errors.

The density is held as u = exp(s) v, with one number s for all rows and states. The loss that they have in common goes
into s by quadrature, and only the rest of A acts on v. So a single state needs no linear solve, and several take Radau
collocation for what sets them apart. A weight's own exponent is added to s before the exponential is taken, so an
integrand of ordinary size is right even where its density would overflow and its weight underflow.

Each step's error in v is added to a second set of rows, which the later steps carry along like the first. Since
A is linear and moves people without making any, those rows bound the effect of all earlier errors.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age import radau
from jaxepi.equations.operator import AgeOperator, Coefficients, Unseen, generator
from jaxepi.numerics.matrices import small_matmul
from jaxepi.numerics.precision import by_precision, tiny


class ScaledDensity(NamedTuple):
    """u = exp(log_scale) * values. On a panel, each has a first axis by node."""

    log_scale: Array
    values: Array  # by row and state
    errors: Array  # of the values

    def normalised(self) -> "ScaledDensity":
        """With 1 as the largest value, unless all are 0."""
        largest = lax.stop_gradient(jnp.abs(self.values).max())
        largest = jnp.where(largest > tiny(), largest, 1)
        return ScaledDensity(self.log_scale + jnp.log(largest), self.values / largest, self.errors / largest)

    def jumped(self, matrix: Array) -> "ScaledDensity":
        errors = small_matmul(self.errors, jnp.abs(lax.stop_gradient(matrix)))
        return ScaledDensity(self.log_scale, small_matmul(self.values, matrix), errors)


class PanelStep(NamedTuple):
    """What one panel gives. Of the errors, none has a derivative."""

    on_nodes: ScaledDensity
    end: ScaledDensity
    density_error: Array  # by row and state: what this step added to the errors at its end
    integrands: Array  # W u by node, slot, row and state
    quadrature_error: Array  # of their integrals over the panel
    unseen_error: Array  # likewise, from what a weight may do between the nodes
    inherited_error: Array  # likewise, from the errors of the density

    @property
    def own_error(self) -> Array:
        """The part of the integrals' errors that a narrower panel would reduce."""
        return self.quadrature_error + self.unseen_error


def bounded_exp(exponent: Array) -> Array:
    """At most a number whose product with the oldest age does not overflow."""
    return jnp.exp(jnp.minimum(exponent, largest_exponent()))


def largest_exponent() -> float:
    return by_precision(250, 55)


def step(
    operator: AgeOperator, start: ScaledDensity, width: Array, at_nodes: Coefficients, unseen: Unseen | None
) -> PanelStep:
    """`at_nodes` are the coefficients at `radau.NODES`, and `unseen` is what could lie between them."""
    advance = _by_quadrature if len(operator.kinds) == 1 else _by_collocation
    on_nodes, density_error = advance(operator, start, width, at_nodes)
    factors = _weights_times_scale(at_nodes, on_nodes.log_scale)
    integrands = factors[:, :, None] * on_nodes.values[:, None]

    length, fixed = lax.stop_gradient((width, on_nodes))
    quadrature_error = length * radau.interpolation_error(lax.stop_gradient(integrands))
    unseen_error = jnp.zeros_like(quadrature_error)
    if unseen is not None:
        most = (bounded_exp(fixed.log_scale)[:, None, None] * jnp.abs(fixed.values)).max(0)
        unseen_error = (length * unseen.weights)[:, None] * most
        density_error += jnp.minimum(length * unseen.rate, 1) * jnp.abs(fixed.values[-1])
    # Within the panel, this step's error is no more than a density itself. A stiff state's weight may be vast.
    errors = fixed.errors + jnp.minimum(density_error, jnp.abs(fixed.values))
    inherited = length * radau.mean(jnp.abs(lax.stop_gradient(factors))[:, :, None] * errors[:, None])
    end = ScaledDensity(on_nodes.log_scale[-1], on_nodes.values[-1], fixed.errors[-1] + density_error)
    return PanelStep(on_nodes, end, density_error, integrands, quadrature_error, unseen_error, inherited)


def _weights_times_scale(at_nodes: Coefficients, log_scale: Array) -> Array:
    """W exp(s), by node, slot and state."""
    sizes = lax.stop_gradient(jnp.abs(at_nodes.weights))
    sizes = jnp.where(sizes > tiny() ** 2, sizes, 1)
    exponents = at_nodes.exponents + log_scale[:, None, None] + jnp.log(sizes)
    return at_nodes.weights / sizes * bounded_exp(exponents)


def _by_quadrature(
    operator: AgeOperator, start: ScaledDensity, width: Array, at_nodes: Coefficients
) -> tuple[ScaledDensity, Array]:
    """One state on the nodes, and the error at the end: u is exp(-integral of the loss) times its start."""
    losses = at_nodes.losses[:, 0]
    # The least loss is integrated exactly. With the floor on the rest, no panel is so wide that it makes people.
    least = lax.stop_gradient(losses.min())
    rest = width * radau.running_integral(losses - least)
    exposure = jnp.where(rest < -1, -1, rest) + (least + operator.discounts[0]) * width * _nodes(width)
    values, errors = (jnp.broadcast_to(one, (len(losses), *one.shape)) for one in start[1:])
    error = jnp.minimum(width * radau.interpolation_error(losses - least), 1) * jnp.abs(start.values)
    return ScaledDensity(start.log_scale - exposure, values, errors), lax.stop_gradient(error)


def _by_collocation(
    operator: AgeOperator, start: ScaledDensity, width: Array, at_nodes: Coefficients
) -> tuple[ScaledDensity, Array]:
    """Several states on the nodes, and the errors at the end."""
    moves, losses = at_nodes.moves, at_nodes.losses + operator.discounts
    common = _common_loss(*lax.stop_gradient((moves, losses)))
    rows = jnp.concatenate([start.values, start.errors])
    stages = radau.collocation(rows, generator(moves, losses - common)[1:], width, operator.levels)
    values, errors = jnp.split(radau.with_start(stages), 2, axis=1)
    log_scale = start.log_scale - common * width * _nodes(width)
    on_nodes = ScaledDensity(log_scale, values, jnp.abs(lax.stop_gradient(errors)))

    # Collocation conserves people. What it does not is rounding, which grows as they go round a fast cycle.
    before, values, losses, width = lax.stop_gradient((start.values, values, losses - common, width))
    lost = width * radau.mean(values * losses[:, None])
    imbalance = jnp.abs((values[-1] + lost - before).sum(-1))
    rounding = imbalance / ((jnp.abs(before) + jnp.abs(values[-1])).sum(-1) + tiny() ** 2)
    return on_nodes, radau.stage_error(values[1:]) + rounding[:, None] * jnp.abs(values[-1])


def _common_loss(moves: Array, losses: Array) -> Array:
    """The least loss of any state or, if that is negative, the fastest growth, as a negative loss.

    Without it no state grows by itself. Collocation would damp one that grew fast.
    """
    is_diagonal = np.eye(losses.shape[-1], dtype=bool)
    exits = losses + jnp.where(is_diagonal, 0, moves).sum(-1)
    return jnp.minimum(exits.min(), jnp.maximum(losses.min(), 0))


def _nodes(like: Array) -> np.ndarray:
    return radau.NODES.astype(like.dtype)
