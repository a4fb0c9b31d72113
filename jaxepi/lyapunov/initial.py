"""The logarithm of a compartment's density at time 0.

A Volterra function compares two densities by their ratio, which matters even at ages where both underflow.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.age.density import Density
from jaxepi.model.expression import AGE, ONE, ZERO, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.piecewise import Piecewise
from jaxepi.numerics.precision import tiny
from jaxepi.simulation.age.origin import resting_inflow, resting_size
from jaxepi.simulation.past.hazards import age_curve
from jaxepi.simulation.past.recording import Past


class InitialDensity:
    """It is a formula in age, or that of a steady state, or 0 where people were given as a number of `newcomers`."""

    def __init__(self, past: Past, compartment: str) -> None:
        self._scope, self._compartment = past.scope, compartment
        self._origin = origin = past.structure.origins[compartment]
        self.newcomers = past.scope(origin.newcomers)
        self.given = Density(past.scope, origin.density) if origin.density else None
        self.resting_hazard = origin.resting_hazard or ZERO  # in the steady state that the run starts from
        if origin.resting_hazard is not None and not past.equations.compartments[compartment].is_aged:
            # Inflow over size counts the drains too, which the origin's sum of rates leaves out.
            inflow, people = resting_inflow(compartment), resting_size(compartment)
            divisor = Expr("where", (people, people, ONE))
            self.resting_hazard = Expr("where", (people, inflow / divisor, origin.resting_hazard))

    def logarithm(self, edges: Array) -> Callable[[Array], Array]:
        """As a function of age. `edges` are panels that suit the `resting_hazard`."""
        if formula := self._origin.density:
            return lambda ages: _log_abs(self._scope.given({AGE: ages}), formula)
        if self._origin.resting_hazard is None:
            return lambda ages: jnp.full_like(ages, -jnp.inf)
        inflow = self._scope(resting_inflow(self._compartment))
        cumulative_hazard = Piecewise.antiderivative(edges, age_curve(self._scope, self.resting_hazard))
        return lambda ages: jnp.log(inflow) - cumulative_hazard(ages)


def _log_abs(scope: Scope, formula: Expr) -> Array:
    """ln|formula|, taken through products and sums so that its exponentials never underflow."""
    operation: tuple[Any, ...] = formula.op, *formula.args
    match operation:
        case ("exp", power):
            return scope(power)
        case ("multiply" | "divide", left, right):
            return _log_abs(scope, left) + _log_abs(scope, right) * (1 if formula.op == "multiply" else -1)
        case ("power", base, power):
            return _log_abs(scope, base) * scope(power)
        case ("where", test, yes, no):
            return jnp.where(scope(test) != 0, _log_abs(scope, yes), _log_abs(scope, no))
        case ("add", left, right):
            is_small = (scope(formula) < tiny()) & (scope(left) >= 0) & (scope(right) >= 0)
            parts = jnp.logaddexp(_log_abs(scope, left), _log_abs(scope, right))
            return jnp.where(is_small, parts, jnp.log(jnp.abs(scope(formula))))
    return jnp.log(jnp.abs(scope(formula)))
