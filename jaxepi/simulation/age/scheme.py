"""What every discretisation in age must give, and what it may ask for.

A scheme discretises one family. It describes each of its compartments by a `Member`, which lists the states that it
needs, and it gives the part of their derivative that comes from entry, ageing and jumps in age.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxepi.equations.flows import AgeJump
from jaxepi.equations.form import Compartment
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum
from jaxepi.simulation.age.classes import AgeClass, Moment
from jaxepi.simulation.history import Channel
from jaxepi.simulation.methods.runge_kutta import State

Value = TypeVar("Value")


class Member:
    """One compartment's states. A scheme fills in what applies, and states are named by their keys."""

    def __init__(self, compartment: Compartment) -> None:
        self.compartment, self.name = compartment, compartment.name
        self.first_state: State = {}  # every state at time 0, but for those who enter then at age 0
        # People who are older than the `after` at time 0, and are in no state.
        self.overdue: Array = jnp.zeros(())
        # Whether its curves and first density make sense at this point.
        self.is_valid: Array = jnp.asarray(True)
        self.channels: list[Channel] = []  # what the history must record for it

        # Where its people are. In a family, all members have the same classes and followers, in the same order.
        self.classes: list[AgeClass] = []
        # States that hold nobody, but that hazards, moves and pulses treat as they do the given class.
        self.followers: dict[str, AgeClass] = {}
        self.exposures: dict[str, AgeClass] = {}  # states that hold the cumulative hazard of the given class
        # The states to which people are added who enter at one time. If there are none, they need cohorts.
        self.entry: list[str] = []
        self.breakpoints: Array = jnp.zeros(0)  # the ages at which a cohort's rates jump
        self.edges: Array = jnp.zeros(0)  # of its cells, if it has any. They are then its first class
        self.is_at_entry: dict[AgeJump, Array] = {}  # of each dose: whether it acts on the inflow

        # What the control of errors needs to know.
        self.tallies: list[str] = []  # states outside the classes that are in the compartment's units
        self.unitless: list[str] = []  # states of about 1 or logarithms, whose error is absolute
        # Classes that can fall far below the rest of the compartment, and yet infect.
        self.young: list[str] = []
        # The integrals that discretisation error can make negative, and whether their weight never is.
        self.undershoots: dict[Expr, Array] = {}

    @property
    def carried(self) -> dict[str, AgeClass]:
        """Every state on which the matrix A acts, with the class that gives its ages."""
        return {age_class.key: age_class for age_class in self.classes} | self.followers

    def stand_ins(self, scope: Scope) -> dict[Expr, Array]:
        """Values for curves that no time step could follow as they are, at the ages of the cohorts in `scope`."""
        return {}


class Inflows(Protocol):
    """What a scheme may ask of the other terms at one time. `VectorField` says what each thing is."""

    @property
    def now(self) -> Moment: ...
    def inflow(self, compartment: str) -> Array: ...
    def inflow_if_known(self, compartment: str) -> Array | None: ...
    def undosed_inflow(self, compartment: str) -> Array: ...
    def density(self, jump: AgeJump) -> Array: ...
    def once(self, key: Hashable, make: Callable[[], Value]) -> Value: ...


class TransportRates(NamedTuple):
    rates: State  # what entry, ageing and jumps add to the derivative of each state
    channels: State  # the present value of each channel that is no state


class AgeScheme(ABC):
    """A discretisation of one family, or of one compartment whose age does not matter."""

    def __init__(self) -> None:
        self.members: dict[str, Member] = {}
        self.strata: tuple[Stratum, ...] = ()  # those whose groups exchange people, and so share their ages
        self.delays: dict[str, Array] = {}  # by which it reads its channels, each under the name of a line
        self.recounted_lines: list[str] = []  # those that `recounted` serves
        self.error: Array = jnp.zeros(())  # relative, of what comparing two resolutions would not show

    @abstractmethod
    def transport(self, inflows: Inflows) -> TransportRates:
        """The discrete form of -du/da, with the inflow at age 0 and the jumps in age."""

    @abstractmethod
    def density(self, jump: AgeJump, inflows: Inflows) -> Array:
        """The people who reach a jump's age in a unit of time, but for those who enter at that very age."""

    def start_at_rest(self, rest: Moment) -> None:  # noqa: B027
        """Mend the first state of members that start in a steady state, if that needs the rates at `rest`."""

    def recounted(self, now: Moment, last_counts: State) -> tuple[State, State]:
        """Between steps: states that are rid of their old errors, and the time at which each line last was."""
        return {}, {}
