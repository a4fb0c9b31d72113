"""Derivatives at an amount of exactly zero, which is where an optimiser often starts.

Where nobody is, no error limits the step and no cohort is followed, but the derivative needs both. So a zero that is
being differentiated becomes a speck: too small to change any value, and followed like any other amount.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.model.expression import Expr, name
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision
from jaxepi.simulation.structure import Structure

IS_PERTURBED = name("whether there are specks")


def is_perturbation(amount: Array | float) -> Array:
    """Whether it is about as small as one, which may have grown or dwindled."""
    return (jnp.abs(amount) > by_precision(1e-165, 1e-30)) & (jnp.abs(amount) < by_precision(1e-100, 1e-14))


@jax.custom_jvp
def perturbed(amount: Array, least: Array) -> Array:
    """The amount itself, or `least` if it is zero and is being differentiated."""
    return amount


@perturbed.defjvp
def _lifted_with_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    amount, least = primals
    return amount + jnp.where(amount == 0, least, 0), tangents[0]


@jax.custom_jvp
def unperturbed(values: Array, is_perturbed: Array) -> Array:
    """Results, in which what only specks gave is 0 again. A budget of nothing could not be kept otherwise."""
    return values


@unperturbed.defjvp
def _dusted_with_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values, is_perturbed = primals
    return values - jax.lax.stop_gradient(
        jnp.where(is_perturbed & is_perturbation(values), values, 0)
    ), tangents[0]


def with_perturbed_zeros(structure: Structure, scope: Scope) -> Scope:
    """With the factors of every flow and start `perturbed`. What else the parameters decide stays exact."""
    equations = structure.equations
    amounts = [(flow.target, flow.amount) for flow in equations.flows if flow.kind != "after"]
    amounts += [(target, origin.density or origin.newcomers) for target, origin in structure.origins.items()]
    # In single precision, a speck of infection would soon be an outbreak.
    specks = {
        target: by_precision(1e-140, 0 if target in equations.infected else 1e-18) for target, _ in amounts
    }
    scope.hoist(equations.formulas)
    exact = {
        factor: (scope(factor), specks[target]) for target, amount in amounts for factor in _factors(amount)
    }
    is_perturbed = jnp.asarray(False)
    for factor, (value, speck) in exact.items():
        scope.known[factor] = perturbed(value, jnp.asarray(speck, value.dtype))
        is_perturbed |= jnp.any((value == 0) & (scope(factor) != 0))
    scope.known[IS_PERTURBED] = is_perturbed
    return scope


def _factors(formula: Expr) -> Iterator[Expr]:
    """The parts that the parameters alone decide, and to which the formula or a term of it is in proportion."""
    places = {"multiply": (0, 1), "add": (0, 1), "divide": (0,), "where": (1, 2)}.get(formula.op, ())
    if not formula.is_fixed:
        for place in places:
            yield from _factors(formula.args[place])
    elif formula.leaves and all(one.is_own for one in formula.indices):
        yield formula
