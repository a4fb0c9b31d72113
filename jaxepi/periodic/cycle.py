"""Signals over one period, and the values of formulas along them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.equations.flows import Pulse
from jaxepi.equations.impulses import if_due
from jaxepi.model.expression import ONE, TIME, Expr, total
from jaxepi.model.scope import Scope
from jaxepi.periodic.mesh import Mesh


class Cycle:
    """This group's signals at the nodes of a mesh.

    Formulas are evaluated in scopes that are derived from `scope`, and never in that one itself. A scope keeps what it
    has evaluated, and what is traced inside a loop or a derivative must not outlive it.
    """

    def __init__(
        self,
        mesh: Mesh,
        scope: Scope,
        signals: Mapping[Expr, Array],
        impulsive: Mapping[Expr, Array] | None = None,
    ) -> None:
        """`impulsive` is what `equations.impulses` reads, by panel: whether pulses are due, and cohorts at an age."""
        self.mesh, self.scope = mesh, scope
        self.signals, self._impulsive = dict(signals), dict(impulsive or {})

    def __call__(self, formula: Expr) -> Array:
        """Its values at the nodes."""
        return self.at_nodes(lambda scope: jnp.asarray(scope(formula)))  # type: ignore[no-any-return]

    def before_edges(self, formula: Expr) -> Array:
        """Its values at the start of each panel, before anyone has moved there."""
        return self.at_edges(lambda scope: jnp.asarray(scope(formula)))  # type: ignore[no-any-return]

    def at_nodes(self, function: Callable[[Scope], Any]) -> Any:
        """The function's results, with a first axis by node."""
        return self._mapped(function, {TIME: self.mesh.times, **self.signals})

    def at_edges(self, function: Callable[[Scope], Any]) -> Any:
        """The function's results with a first axis by panel, as for `before_edges`."""
        before = {signal: self.mesh.left_limits(values) for signal, values in self.signals.items()}
        return self._mapped(
            function, {TIME: self.mesh.time_at(self.mesh.starts), **before, **self._impulsive}
        )

    def _mapped(self, function: Callable[[Scope], Any], leaves: Mapping[Expr, Array]) -> Any:
        def at_one(values: list[Array]) -> Any:
            return function(self.scope.given(dict(zip(leaves, values, strict=True))))

        return jax.vmap(at_one)(list(leaves.values()))

    def spared_by(self, pulses: Iterable[Pulse]) -> Array:
        """By panel, the share of a compartment that these pulses out of it leave as that panel starts."""
        return self.before_edges(ONE - total(if_due(pulse, pulse.amount) for pulse in pulses))
