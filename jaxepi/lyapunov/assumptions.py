"""What the theorems assume. The form of a model is checked at once, and the shape of its incidence at each point."""

from collections.abc import Callable, Collection
from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.model import Model, algebra
from jaxepi.model.expression import AGE, ONE, Expr, name, size, total
from jaxepi.model.names import Resolver
from jaxepi.model.scope import Scope

Incidence = Callable[[Array, Array], Array]  # of the susceptibles, and of the infection that they meet

# Where the incidence is sampled, in units of the population. A fault between these samples is missed.
_SUSCEPTIBLE, _INFECTIOUS = np.geomspace(1e-6, 1e4, 41), np.geomspace(1e-15, 1e7, 600)
_ROUNDING = 1e-9  # the relative error that a value of the incidence is allowed
# The samples are a tenth apart, so the error of a slope is some tens of times that of a value over its argument.
_SLOPE_ROUNDING = 100


class Violation(IntEnum):
    """Why a functional has no value. It indexes NOTES."""

    none = 0
    not_product = 1
    not_rising = 2
    not_concave = 3
    zero = 4


NOTES = (
    "",
    "the theorem needs an incidence of the form S*g(I)",
    "the theorem needs an incidence that rises with the susceptibles and with the infection",
    "the theorem needs an incidence that is concave in the infection",
    "infinite while a size or an age density is zero where the steady one is not: start with a formula in `a`",
)


class ModelFormulas:
    """A built-in model's parameters, as the formulas that the sweep has made them. Its checks raise `InputError`."""

    def __init__(self, model: Model, inputs: Collection[str]) -> None:
        self.model, self.inputs, self._resolver = model, tuple(inputs), Resolver(model, inputs)

    def __getitem__(self, parameter: str) -> Expr:
        return self._resolver.meaning(parameter)

    def require(self, *parameters: str, reading: Collection[Expr] = (), saying: str = "is constant") -> None:
        """That these read nothing but inputs and the leaves in `reading`. `saying` words that for the message."""
        for parameter in parameters:
            _require_reading(self[parameter], reading, f"'{parameter}' {saying}")

    def require_curves(self, *parameters: str) -> None:
        self.require(*parameters, reading=[AGE], saying="depends on nothing but the age")

    def infectivity(self, infection: Expr, allowed: Collection[Expr] = ()) -> tuple[Expr, algebra.Terms]:
        """J's weight on the density of I, and its factor on each of the `allowed` signals that it reads."""
        signals = [
            leaf for leaf in infection.leaves if leaf in allowed or (leaf.op != "name" and leaf.data == "I")
        ]
        terms = algebra.linear_terms(infection, signals)
        weight = _weight(terms, allowed) if terms and ONE not in terms else None
        if (
            terms is None
            or weight is None
            or weight.is_dynamic
            or not all(part.is_fixed for part in terms.values())
        ):
            raise InputError(
                "the theorem needs J = integral(I, infectivity), with an infectivity in the age alone"
            )
        return weight, {signal: terms[signal] for signal in sorted(terms) if signal in allowed}

    def incidence_in_j(self) -> tuple[Expr, Expr, Expr]:
        """The incidence as a formula of S and of one leaf, that leaf, and what the leaf stands for.

        The leaf is the name J, the infectiousness of all cases. If the user has written a size or an integral of I in
        its place, it is that.
        """
        formula = Resolver(self.model, (*self.inputs, "J")).meaning("incidence")
        others = sorted(
            leaf for leaf in formula.leaves if leaf.op in ("size", "integral") and leaf.data == "I"
        )
        leaf = others[0] if others and name("J") not in formula.leaves else name("J")
        _require_reading(formula, [size("S"), leaf], "'incidence' is a formula of S and J")
        return formula, leaf, self["J"] if leaf.op == "name" else leaf


def _weight(terms: algebra.Terms, others: Collection[Expr]) -> Expr:
    """The W(a) for which the terms, but for the `others`, add up to the integral of W times the density."""
    parts = (terms[key] * (key.args[0] if key.args else ONE) for key in sorted(terms) if key not in others)
    return total(parts)


def _require_reading(formula: Expr, allowed: Collection[Expr], demand: str) -> None:
    if any(leaf.op != "name" and leaf not in allowed for leaf in formula.leaves):
        raise InputError(f"the theorem assumes that {demand}, so its functional would mean nothing here")


def incidence_of(scope: Scope, formula: Expr, infection: Expr) -> Incidence:
    """A formula as a function of S and of its leaf `infection`."""

    def incidence(susceptible: Array, infectious: Array) -> Array:
        value = scope.given({size("S"): susceptible, infection: infectious})(formula)
        return jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(susceptible), jnp.shape(infectious)))

    return incidence


def violation_by(incidence: Incidence, population: Array, must_be_product: bool) -> Array:
    """The first `Violation` that the incidence shows over many magnitudes of both its arguments, or `none`."""
    susceptible, infectious = population * _SUSCEPTIBLE[:, None], population * _INFECTIOUS
    values = incidence(susceptible, infectious)
    noise, slopes = _ROUNDING * jnp.abs(values), jnp.diff(values) / jnp.diff(infectious)
    is_rising = jnp.all(jnp.diff(values) >= -noise[:, 1:]) & jnp.all(jnp.diff(values, axis=0) >= -noise[1:])
    is_concave = jnp.all(jnp.diff(slopes) <= _SLOPE_ROUNDING * (noise / infectious)[:, 2:])
    per_head = values / susceptible
    is_product = jnp.all(jnp.abs(per_head - per_head[0]) <= _ROUNDING * jnp.abs(per_head[0]))
    is_product |= not must_be_product
    return jnp.select(
        [~is_product, ~is_rising, ~is_concave],
        [Violation.not_product, Violation.not_rising, Violation.not_concave],
    )
