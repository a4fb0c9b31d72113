"""The four kinds of term in the equations. Every flow that a user can write is lowered to one of them.

    Flux      people in a unit of time, whatever their age       a term of f, or of the inflow b
    Rate      a hazard for each person, which may read the age   a term of f, or of A
    AgeJump   a share of those who reach an age                  u(a+) = u(a-) J
    Pulse     a share of a compartment, at given times           u(t+) = u(t-) P

A solver takes the terms that it discretises from the lists of `form.Compartment`, and asks the rest of it here: how
many leave, and where they arrive. Each flow is seen from one group of its source, or for a birth of its target.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self, TypeVar

from jaxepi.model import algebra
from jaxepi.model.expression import ONE, Expr, apply, constant, name, size
from jaxepi.model.flows import Route, flow_place
from jaxepi.model.indexed import index
from jaxepi.model.strata import Stratum

Change = Callable[[Expr], Expr]
Term = TypeVar("Term", bound="Flow")
_LEAST_SIZE = constant(1e-37)  # the smallest divisor that single precision holds


class Branch(NamedTuple):
    """A part of a flow whose people all spread over the target's groups in the same way."""

    amount: Expr
    spread: Expr  # an array with an axis for each stratum over which they spread, or ONE


@dataclass(frozen=True, kw_only=True)
class Flow:
    """People who move from `source` (None for a birth) to `target` (None for a death)."""

    source: str | None
    target: str | None
    amount: Expr  # of all that leaves this group, in the sense of the subclass
    route: Route | None = None  # unless people stay in their group
    keeps_age: bool = False
    name: str | None = None  # under which its people are counted
    entry: int = 0  # in the model's list, from 1. An entry may give a flow from each of several sources
    position: int = 0  # among the lowered flows, which tells apart two that are otherwise equal

    @property
    def place(self) -> str:
        """For messages."""
        return flow_place(self.entry, self.source, self.target)

    @property
    def branches(self) -> tuple[Branch, ...]:
        """The flow as a sum of amounts, each times a fixed pattern of destinations."""
        parts = self.route.parts if self.route else ()
        return tuple(Branch(*part) for part in parts) or (Branch(self.amount, ONE),)

    @property
    def crossed_strata(self) -> set[Stratum]:
        """Those in which people may change their group, or that only one of its ends has."""
        if self.route is None:
            return set()
        subscripts = zip(self.route.target, self.route.subscripts, strict=True)
        kept = {stratum for stratum, subscript in subscripts if subscript is index(stratum.own)}
        return {*self.route.source, *self.route.target} - kept

    @property
    def amounts(self) -> tuple[Expr, ...]:
        """The whole amount, and that of each branch: all that `outflow` may be asked about."""
        return tuple(dict.fromkeys((self.amount, *(branch.amount for branch in self.branches))))

    @property
    def timing(self) -> tuple[Expr, ...]:
        """The age or the times at which it acts. They read parameters only."""
        return ()

    @property
    def formulas(self) -> tuple[Expr, ...]:
        spreads = (branch.spread for branch in self.branches if branch.spread is not ONE)
        return *self.amounts, *spreads, *self.timing

    def outflow(self, amount: Expr) -> Expr:
        """Those who leave this group, as a formula of signals: in a unit of time or, in a pulse, at once.

        `amount` is one of `amounts`.
        """
        return algebra.integral(str(self.source), amount)

    def hazard(self, amount: Expr) -> Expr:
        """The same for each person in the source. Of a jump or a pulse it is a share, and not a rate."""
        return amount

    def with_amounts(self, change: Change) -> Self:
        """With a linear `change` made to the whole amount and to that of each branch."""
        route = self.route and replace(
            self.route, parts=tuple((change(amount), spread) for amount, spread in self.route.parts)
        )
        return replace(self, amount=change(self.amount), route=route)

    def mapped(self, change: Change) -> Self:
        """With a change made to every formula."""
        return replace(self, amount=change(self.amount), route=self.route and self.route.mapped(change))

    def recast(self, term: type[Term], **changes: Any) -> Term:
        """Another kind of term, between the same groups and under the same name."""
        return term(**{one.name: getattr(self, one.name) for one in fields(Flow)} | changes)


@dataclass(frozen=True, kw_only=True)
class Flux(Flow):
    """So many people in a unit of time. From a compartment with ages they are taken in proportion to the density."""

    def outflow(self, amount: Expr) -> Expr:
        return amount

    def hazard(self, amount: Expr) -> Expr:
        return amount / apply("maximum", size(str(self.source)), _LEAST_SIZE)

    def per_head(self) -> Rate:
        """The same people, as a hazard that divides by the source's size."""
        return self.with_amounts(self.hazard).recast(Rate)

    def simplified(self) -> Flow:
        """A rate, if the source's size is a factor of the amount. That can neither drain the source nor be 0/0."""
        if self.source is None:
            return self
        rates = {amount: algebra.divided(amount, size(self.source)) for amount in self.amounts}
        if None in rates.values():
            return self
        return self.with_amounts(lambda amount: rates[amount] or amount).recast(Rate)


@dataclass(frozen=True, kw_only=True)
class Rate(Flow):
    """A hazard of leaving, for each person in the source."""


@dataclass(frozen=True, kw_only=True)
class AgeJump(Flow):
    """A share of those who reach an age: a dose or, with a share of 1, the end of a fixed stay."""

    age: Expr  # infinite in a group that it does not concern
    is_final: bool = False  # it ends the stay, so whoever arrives older than `age` leaves at once

    @property
    def timing(self) -> tuple[Expr, ...]:
        return (self.age,)

    @property
    def density(self) -> Expr:
        """The signal u(age, t): the integral of the source's density against Dirac's delta at that age."""
        return Expr("integral", (name(f"delta at the age of flow {self.entry}"),), self.source)

    def outflow(self, amount: Expr) -> Expr:
        return amount * self.density

    def mapped(self, change: Change) -> Self:
        return replace(super().mapped(change), age=change(self.age))


@dataclass(frozen=True, kw_only=True)
class Pulse(Flow):
    """A share of the source that moves at once, at given times."""

    times: tuple[Expr, ...]  # each time or, if it repeats, the first and the spacing
    repeats: bool = False

    @property
    def timing(self) -> tuple[Expr, ...]:
        return self.times

    def mapped(self, change: Change) -> Self:
        return replace(super().mapped(change), times=tuple(map(change, self.times)))
