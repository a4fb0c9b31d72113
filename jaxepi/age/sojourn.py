"""What becomes of one entrant at age 0, while the rates do not change with time.

This is all that a steady state needs to know of age. The people of age a are the inflow times the entrant's density
u(a), so every size, integral and outflow is the inflow times an expectation over the entrant's sojourn.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.age.stay import Estimate
from jaxepi.equations.flows import Flow
from jaxepi.equations.graph import reached
from jaxepi.model import algebra
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum

Signals = Mapping[Expr, Array]


@dataclass(frozen=True)
class Subfamily:
    """Some members of a family, with the flows by which their people are followed. Most often it is one compartment."""

    members: tuple[str, ...]
    entries: tuple[str, ...]  # the members that people enter at age 0
    exits: tuple[Flow, ...]  # the rates and jumps out of those members that anyone reaches
    moves: tuple[Flow, ...]  # those of the exits that keep the age, and lead to a member

    @cached_property
    def reach(self) -> dict[str, set[str]]:
        """The members that an entrant to each entry can come to."""
        edges = [(str(flow.source), str(flow.target)) for flow in self.moves]
        return {entry: reached([entry], edges) for entry in self.entries}

    @cached_property
    def visited(self) -> tuple[str, ...]:
        return tuple(one for one in self.members if any(one in found for found in self.reach.values()))

    @property
    def reads_state(self) -> bool:
        return any(flow.amount.has_state for flow in self.exits)


class Expectation(NamedTuple):
    """In this group of one member. It is a number, or where there are several kinds of entrant an array by entrant."""

    value: Array
    errors: tuple[Array, ...]  # relative, of the integrals that it is made of


class Sojourn(ABC):
    """Of an entrant to each entry, and to each of its groups along the strata in which people are `moving`."""

    moving: tuple[Stratum, ...]
    checks: list[tuple[Flow, Array]]  # that each rate and dose is valid wherever there are people

    def integral(self, member: str, weight: Expr, scope: Scope, signals: Signals) -> Expectation:
        """Of a weight, over the time spent in a member. It reads these `signals`, and `scope` has them too.

        They need not be those that the rates read. A weight that is a sum of curves in age, each times a factor, takes
        no more work than those products. Any other is integrated anew.
        """
        terms = algebra.separate(weight)
        curves = [self._of_curve(member, curve) for curve in terms or ()]
        known = [curve for curve in curves if curve is not None]
        if terms is None or len(known) < len(curves):
            value, error = self._of_weight(member, weight, signals)
            return Expectation(value, (error,))
        parts = (scope(factor) * curve.value for factor, curve in zip(terms.values(), known, strict=True))
        return Expectation(sum(parts, self._zero), tuple(curve.error for curve in known))

    @abstractmethod
    def leaving(self, flow: Flow, amount: Expr, scope: Scope, signals: Signals) -> Expectation:
        """Those who leave by a rate or at a jump. `amount` is one of the flow's `amounts`."""

    @property
    def _zero(self) -> Array:
        """0, in the shape of an expectation."""
        return jnp.zeros(())

    @abstractmethod
    def _of_curve(self, member: str, curve: Expr) -> Estimate | None:
        """None unless it is one of the member's own curves, which are integrated in any case."""

    @abstractmethod
    def _of_weight(self, member: str, weight: Expr, signals: Signals) -> Estimate:
        """The integral of any weight at these signals, which may take a new integration."""
