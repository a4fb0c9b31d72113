"""Derivatives by an amount that is exactly zero, which is where an optimiser often starts.

A derivative is taken along the steps of the run itself. Where nobody is, no error limits the step and no cohort is
followed, but the derivative needs both. So under differentiation, and only then, such a zero is replaced by a
*perturbation*: an amount too small to change any value, which is followed like any other.

That fails if the perturbation is the only infection and grows by its own inverse within the run: the differentiated
call then shows an outbreak.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.model.expression import Expr, name
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision
from jaxepi.simulation.structure import Structure

IS_PERTURBED = name("whether a zero is perturbed")

# Each in float64 and in float32.
_PERTURBATION = 1e-140, 1e-18  # the product of two is still a number
_LEAST, _MOST = (1e-165, 1e-30), (1e-100, 1e-14)  # what one may become as it dwindles or grows

# For each operation, the operands to which it, or a term of it, is in proportion.
_PROPORTIONAL = {"multiply": (0, 1), "add": (0, 1), "divide": (0,), "where": (1, 2)}


def is_perturbation(amount: Array | float) -> Array:
    """Whether it is about as small as one. That means something only where `IS_PERTURBED` holds."""
    return (jnp.abs(amount) > by_precision(*_LEAST)) & (jnp.abs(amount) < by_precision(*_MOST))


@jax.custom_jvp
def perturbed(amount: Array, least: Array) -> Array:
    """The amount itself, or `least` if it is zero and is being differentiated."""
    return amount


@perturbed.defjvp
def _perturbed_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    amount, least = primals
    return amount + jnp.where(amount == 0, least, 0), tangents[0]


@jax.custom_jvp
def unperturbed(values: Array, is_perturbed: Array) -> Array:
    """Results, in which what only perturbations gave is 0 again, so that a constraint such as `doses <= 0` can hold."""
    return values


@unperturbed.defjvp
def _unperturbed_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values, is_perturbed = primals
    left_over = jnp.where(is_perturbed & is_perturbation(values), values, 0)
    return values - lax.stop_gradient(left_over), tangents[0]


def with_perturbed_zeros(structure: Structure, scope: Scope) -> Scope:
    """With the factors of every flow and start `perturbed`. What else the parameters decide stays exact."""
    equations = structure.equations
    amounts = [(flow.target, flow.amount) for flow in equations.flows]
    amounts += [(target, origin.density or origin.newcomers) for target, origin in structure.origins.items()]
    sizes: dict[Expr, float] = {}
    for target, amount in amounts:
        # In float32 a perturbation is so large that one of infection would soon be an outbreak.
        size = by_precision(_PERTURBATION[0], 0 if target in equations.infected else _PERTURBATION[1])
        sizes |= dict.fromkeys(_factors(amount), size)

    scope.hoist(equations.formulas)
    exact = {factor: scope(factor) for factor in sizes}
    is_perturbed = jnp.asarray(False)
    for factor, value in exact.items():
        scope.known[factor] = perturbed(value, jnp.asarray(sizes[factor], value.dtype))
        is_perturbed |= jnp.any((value == 0) & (scope(factor) != 0))
    scope.known[IS_PERTURBED] = is_perturbed
    return scope


def _factors(formula: Expr) -> Iterator[Expr]:
    """The parts that the parameters alone decide, and to which the formula or a term of it is in proportion."""
    if not formula.is_fixed:
        for place in _PROPORTIONAL.get(formula.op, ()):
            yield from _factors(formula.args[place])
    elif formula.leaves and all(index.is_own for index in formula.indices):
        yield formula
