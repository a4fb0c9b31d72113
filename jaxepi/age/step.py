"""One step of du/da = u A(a) across a panel of age, with the integrals of W(a) u over it and their errors.

The density is held as u = exp(s) v, with one number s for all rows and states. The loss that they have in common goes
into s by quadrature, and only the rest of A acts on v. So a single state needs no linear solve, and several take Radau
collocation for what sets them apart. A weight's own exponent is added to s before the exponential is taken, so an
integrand of ordinary size is right even where its density would overflow and its weight underflow.

Each step's error in v is added to a second set of rows, which the later steps carry along like the first. The equation
is linear and keeps densities positive, so those rows bound the effect of all earlier errors. No error has a derivative.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age import radau
from jaxepi.age.stretches import PanelAges
from jaxepi.equations.operator import AgeOperator, Coefficients, Unseen, generator
from jaxepi.numerics.matrices import small_matmul
from jaxepi.numerics.precision import by_precision, tiny


def largest_exponent() -> float:
    """The exponential of this, times the oldest age, is still a number."""
    return by_precision(250, 55)


def bounded_exp(exponent: Array) -> Array:
    return jnp.exp(jnp.minimum(exponent, largest_exponent()))


class ScaledDensity(NamedTuple):
    """u = exp(log_scale) * values. On a panel, each has a first axis by node."""

    log_scale: Array
    values: Array  # by row and state
    errors: Array  # of the values

    @property
    def magnitudes(self) -> Array:
        """|u|, without its derivative."""
        return lax.stop_gradient(bounded_exp(self.log_scale)[..., None, None] * jnp.abs(self.values))

    def normalised(self) -> ScaledDensity:
        """With 1 as the largest value, unless all are 0."""
        largest = lax.stop_gradient(jnp.abs(self.values).max())
        largest = jnp.where(largest > tiny(), largest, 1)
        return ScaledDensity(self.log_scale + jnp.log(largest), self.values / largest, self.errors / largest)

    def jumped(self, matrix: Array) -> ScaledDensity:
        errors = small_matmul(self.errors, jnp.abs(lax.stop_gradient(matrix)))
        return ScaledDensity(self.log_scale, small_matmul(self.values, matrix), errors)


class DensityStep(NamedTuple):
    on_nodes: ScaledDensity  # with the errors of earlier steps alone
    error: Array  # by row and state: of this step, in the values at its end

    @property
    def end(self) -> ScaledDensity:
        log_scale, values, errors = self.on_nodes
        return ScaledDensity(log_scale[-1], values[-1], errors[-1] + self.error)


class PanelIntegrals(NamedTuple):
    """By slot, row and state."""

    integrands: Array  # W u, with a first axis by node
    values: Array
    own_error: Array  # of the quadrature, and from what a weight may do between the nodes
    inherited_error: Array  # from the errors of the density


def advance(
    operator: AgeOperator,
    start: ScaledDensity,
    panel: PanelAges,
    at_nodes: Coefficients,
    unseen: Unseen | None,
) -> DensityStep:
    """The density across a panel. `unseen` is what could lie between its nodes."""
    method = _by_quadrature if len(operator.membership) == 1 else _by_collocation
    step = method(operator, start, panel, at_nodes)
    if unseen is None:
        return step
    width, end = lax.stop_gradient((panel.width, step.on_nodes.values[-1]))
    return step._replace(error=step.error + jnp.minimum(width * unseen.rate, 1) * jnp.abs(end))


def scaled_weights(at_nodes: Coefficients, log_scale: Array) -> Array:
    """W exp(s) by node, slot and state, with an axis of length 1 for the rows."""
    # A weight's magnitude goes into the exponent too, so that it is the product that is capped.
    sizes = lax.stop_gradient(jnp.abs(at_nodes.weights))
    sizes = jnp.where(sizes > tiny() ** 2, sizes, 1)
    exponents = at_nodes.exponents + log_scale[:, None, None] + jnp.log(sizes)
    return (at_nodes.weights / sizes * bounded_exp(exponents))[:, :, None]


def quadrature(step: DensityStep, weights: Array, panel: PanelAges, unseen: Unseen | None) -> PanelIntegrals:
    """Of the `scaled_weights` times the density."""
    integrands = weights * step.on_nodes.values[:, None]
    values, own_error = panel.integral(integrands), panel.error(integrands)
    density, weights, panel = lax.stop_gradient((step.on_nodes, weights, panel))
    if unseen is not None:
        own_error += (panel.width * unseen.weights)[:, None] * density.magnitudes.max(0)
    # Within the panel, this step's error is taken to be no more than a density itself. A stiff state's weight is vast.
    errors = density.errors + jnp.minimum(step.error, jnp.abs(density.values))
    return PanelIntegrals(integrands, values, own_error, panel.integral(jnp.abs(weights) * errors[:, None]))


def _by_quadrature(
    operator: AgeOperator, start: ScaledDensity, panel: PanelAges, at_nodes: Coefficients
) -> DensityStep:
    """For one state, u is its start times exp(-integral of the loss)."""
    losses = at_nodes.losses[:, 0]
    # The least loss is integrated exactly. The integral of the rest is not negative, so a floor on it only keeps a
    # polynomial that fits badly from making the density overflow.
    least = lax.stop_gradient(losses.min())
    rest = radau.running_integral(panel.jacobian * (losses - least))
    exposure = jnp.where(rest < -1, -1, rest) + (least + operator.discounts[0]) * panel.elapsed
    values, errors = (
        jnp.broadcast_to(one, (len(losses), *one.shape)) for one in (start.values, start.errors)
    )
    error = jnp.minimum(panel.error(losses - least), 1) * jnp.abs(lax.stop_gradient(start.values))
    return DensityStep(ScaledDensity(start.log_scale - exposure, values, errors), error)


def _by_collocation(
    operator: AgeOperator, start: ScaledDensity, panel: PanelAges, at_nodes: Coefficients
) -> DensityStep:
    """For several states. The rows of errors go through the same linear solve as those of the values."""
    moves, losses = at_nodes.moves, at_nodes.losses + operator.discounts
    common = _common_loss(*lax.stop_gradient((moves, losses)))
    matrices = panel.jacobian[:, None, None] * generator(moves, losses - common)
    rows = jnp.concatenate([start.values, start.errors])
    stages = radau.collocation(rows, matrices[1:], 1.0, operator.tiers)
    values, errors = jnp.split(radau.with_start(stages), 2, axis=1)
    log_scale = start.log_scale - common * panel.elapsed
    on_nodes = ScaledDensity(log_scale, values, jnp.abs(lax.stop_gradient(errors)))

    # Collocation conserves people. Whatever it does not is rounding, which grows as they go round a fast cycle.
    before, values, losses, panel = lax.stop_gradient((start.values, values, losses - common, panel))
    imbalance = jnp.abs((values[-1] + panel.integral(values * losses[:, None]) - before).sum(-1))
    rounding = imbalance / ((jnp.abs(before) + jnp.abs(values[-1])).sum(-1) + tiny() ** 2)
    return DensityStep(on_nodes, radau.stage_error(values[1:]) + rounding[:, None] * jnp.abs(values[-1]))


def _common_loss(moves: Array, losses: Array) -> Array:
    """The least loss of any state or, if some state grows, the fastest growth as a negative loss.

    Once it is taken out, no state grows by itself. Collocation would damp one that grew fast.
    """
    is_diagonal = np.eye(losses.shape[-1], dtype=bool)
    exits = losses + jnp.where(is_diagonal, 0, moves).sum(-1)
    return jnp.minimum(exits.min(), jnp.maximum(losses.min(), 0))
