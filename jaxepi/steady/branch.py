"""The branch of states that hold the infection at a given level."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.equations.vector import Layout
from jaxepi.model import algebra
from jaxepi.model.across import over
from jaxepi.model.expression import ONE, Expr
from jaxepi.numerics.fixed_point import LastIterate, fixed_point, pseudo_transient, with_implicit_derivatives
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.numerics.roots import bounded_residual, last_true
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status
from jaxepi.steady.balance import Balance, balance, every
from jaxepi.steady.network import whole_network
from jaxepi.steady.point import Point
from jaxepi.steady.states import Start, SteadyState, moderated

# The shares of the population, infected, at which to look for endemic states.
_PREVALENCES = 1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1
_EXCESSES = 3, 30, 1e4  # a population can grow, and the shares of several add up


class Branch:
    """The states that would be at rest if the infection that rates respond to were held at a given level.

    At each level, `ratio` is the infection that results over the infection that is held. It is 1 at an endemic state.
    Signals are counted in shares of their own populations, so no unit matters.
    """

    def __init__(self, point: Point, start: Start, free: SteadyState) -> None:
        equations = point.equations
        self.point, self.start, self.network = point, start, whole_network(equations)
        point.prepare(self.network)
        read = algebra.signals_in(*(flow.amount for flow in equations.infections))
        signals = dict.fromkeys((*self.network.unknowns, *(s for s in read if s.data in equations.infected)))
        self.unknowns = unknowns = Layout.of_signals(signals, equations)
        self.is_held = unknowns.where(lambda signal: signal.data in equations.infected)
        self.is_density_dependent = any(
            population.is_density_dependent for population in self.network.populations
        )
        has_hosts = unknowns.where(lambda signal: self.network.population_of(signal.data).hosts)
        self.has_scale = bool((self.is_held & has_hosts).any())
        resting = unknowns.stacked(free.signals)
        units = unknowns.stacked({s: self._people(s.data, free) * self._typical(s, free) for s in signals})
        if self.has_scale and (is_shed := self.is_held & ~has_hosts).any():
            units = self._with_reservoirs(units, resting, is_shed)
        self.units, self.guess = lax.stop_gradient((units, resting / units))

    def _people(self, compartment: str, free: SteadyState) -> Array:
        """The size of its population, or of the one that its cases come from."""
        own = self.network.population_of(compartment)
        counted = (
            own
            if not own.hosts or set(own.hosts) & set(own.members)
            else self.network.population_of(own.hosts[0])
        )
        sizes = self.start if self.start and counted.is_closed else free.values
        strata = self.point.equations.strata_of
        people = sum(
            (over(jnp.sum, sizes[one], strata[one]) for one in counted.members if one in sizes), jnp.zeros(())
        )
        return jnp.where(people > by_precision(1e-25, 1e-14), people, 1)

    def _typical(self, signal: Expr, free: SteadyState) -> Array:
        """What one person adds to a signal."""
        if signal.op == "size":
            return jnp.ones(())
        signals = free.signals | {
            s: jnp.asarray(1e-30) for s in free.signals if s.data in self.point.equations.infected
        }
        if signal.data not in self.point.grids:  # it depends on the ages at which people come
            found = balance(self.network, self.point, signals, self.start)
            weight = found.signals[signal] / found.sizes[signal.data]
            return jnp.where(weight > 0, weight, 1)
        rates = tuple(flow.amount for flow in self.point.equations.compartments[signal.data].rates)
        stay, scope = self.point.stay(signal.data, rates, signals), self.point.scope.given(signals)
        weight = stay.total(signal.args[0], scope, signals, []) / stay.total(ONE, scope, signals, [])
        return jnp.where(weight > 0, weight, 1)

    def _with_reservoirs(self, units: Array, resting: Array, is_shed: np.ndarray) -> Array:
        """A reservoir's unit is what it would hold with all hosts infected, were it in proportion to them."""
        few = by_precision(1e-10, 1e-6)

        def filled(_: Array, trial: Array) -> Array:
            return jnp.where(is_shed, self._respond(trial)[1], trial)

        first = jnp.where(is_shed, 0, jnp.where(self.is_held, few * units, resting))
        reservoirs = int(is_shed[np.cumsum(self.unknowns.counts) - 1].sum())
        held = lax.fori_loop(0, reservoirs, filled, first) / few
        return jnp.where(is_shed & (held > 0) & (held < jnp.inf), held, units)

    def _respond(self, trial: Array) -> tuple[Balance, Array]:
        found = balance(self.network, self.point, self.unknowns.own(trial, self.point.scope), self.start)
        return found, self.unknowns.stacked(found.signals)

    def _units_at(self, log_level: Array) -> Array:
        return self.units * jnp.where(self.is_held, jnp.exp(log_level), 1)

    def _infection(self, shares: Array) -> Array:
        return jnp.where(self.is_held, shares, 0).sum()

    def _next(self, shares: Array, log_level: Array, is_level_free: bool = False) -> Array:
        units = self._units_at(log_level)
        return self._as_trial(shares, self._respond(shares * units)[1] / units, is_level_free)

    def _as_trial(self, shares: Array, image: Array, is_level_free: Array | bool) -> Array:
        held = jnp.ones_like(image) if self.is_held.sum() == 1 else image / (self._infection(image) + tiny())
        if is_level_free is not False:
            held = jnp.where(is_level_free, image, held)
        # The trace of every strain keeps it able to invade.
        held = jnp.maximum(held, by_precision(1e-20, 1e-9))
        return jnp.where(
            self.is_held, held, moderated(self.network, self.unknowns, self.point.scope, shares, image)
        )

    @property
    def even(self) -> Array:
        return jnp.where(self.is_held, 1 / self.is_held.sum(), self.guess)

    def shares_at(self, log_level: Array) -> tuple[Array, Array]:
        """The signals, with the held ones adding up to 1, and whether they were found."""
        even = self.even
        if len(self.unknowns) == 1:
            return even, jnp.asarray(True)
        return fixed_point(lambda shares: self._next(shares, log_level), even)

    def released(self, log_level: Array, is_wanted: Array) -> tuple[Array, Array]:
        """The endemic state that the branch leads to once its level is let go, from this level or a lower one."""

        def attempt(drop: Array) -> tuple[Array, Array]:
            first = self.shares_at(log_level - drop)[0] * jnp.where(self.is_held, jnp.exp(-drop), 1)
            first = lax.stop_gradient(first)
            shares, is_found = fixed_point(
                lambda shares: jnp.where(is_wanted, self._next(shares, log_level, True), first), first
            )
            return shares, is_found & (self._infection(shares) > by_precision(1e-12, 1e-6))

        shares, is_found = lax.map(attempt, jnp.asarray([6, 2.5, 1, 1e-3]))
        best = last_true(is_found)
        return shares[best], is_found[best]

    def outcome(self, shares: Array, log_level: Array) -> tuple[Balance, Array]:
        """The balance and its ratio. A strain of which only the trace is left is absent."""
        units = self._units_at(log_level)
        is_absent = self.is_held & (shares < by_precision(1e-16, 1e-7) * self._infection(shares))
        found, signals = self._respond(
            (jnp.where(is_absent, 0, shares) if self.is_held.sum() > 1 else shares) * units
        )
        return found, self._infection(signals / units) / self._infection(shares)

    def surplus(self, log_level: Array) -> Array:
        shares, is_found = self.shares_at(log_level)
        found, ratio = self.outcome(shares, log_level)
        return jnp.where(
            (is_found | (jnp.abs(ratio) <= 1e-12)) & found.is_valid, bounded_residual(ratio), jnp.nan
        )

    def searched(self, log_level: Array, start: Array, is_level_free: Array) -> LastIterate:
        """With the level held, the search ends once it knows the surplus within a few per cent: its answer."""
        units = self._units_at(log_level)

        def update(shares: Array) -> tuple[Array, Array]:
            found, signals = self._respond(shares * units)
            image = self._as_trial(shares, signals / units, is_level_free)
            ratio = self._infection(signals / units) / self._infection(shares)
            # A faint group that is falling no longer matters, but one that is rising could take over.
            faint = jnp.where(self.is_held & (image < shares), 1 / len(shares), 1e-20)
            mismatch = jnp.abs((image - shares) / (shares + faint)).max()
            is_close = mismatch <= 0.02 * jnp.abs(bounded_residual(ratio)) + by_precision(1e-10, 1e-5)
            is_known = (is_close | (ratio <= 1e-12)) & found.is_valid & ~is_level_free
            # An epidemic that is too large to make sense is thinned.
            thinned = jnp.where(self.is_held, shares / 100, self.guess)
            image = jnp.where(is_level_free & ~jnp.isfinite(image).all(), thinned, image)
            return image, jnp.where(is_known, bounded_residual(ratio), jnp.nan)

        return pseudo_transient(update, start, is_rough=~is_level_free)

    def infection_at(self, stop: LastIterate) -> Array:
        """As a multiple of the level, where a search with the level free has found an endemic state. Otherwise 0."""
        is_endemic = jnp.where(self.is_held, stop.place, 0).max() > by_precision(1e-12, 1e-6)
        return jnp.where(stop.is_converged & is_endemic, self._infection(stop.place), 0)

    def with_derivatives(self, shares: Array, log_level: Array) -> Array:
        """Of an endemic state."""
        return with_implicit_derivatives(lambda shares: self._next(shares, log_level, True), shares)

    def is_balanced(self, ratio: Array) -> Array:
        return jnp.abs(ratio - 1) < by_precision(1e-9, 1e-3)

    @property
    def levels(self) -> Array:
        if not self.has_scale:  # the uninfected are not in the model, so nothing tells how many there are
            return jnp.asarray(np.log(10) * np.arange(by_precision(-30, -18), by_precision(21, 13)))
        # In a closed population, the least level must still outpace the trickle.
        return jnp.asarray(
            np.log([by_precision(1e-16 if self.start else 1e-20, 1e-12), *_PREVALENCES, *_EXCESSES])
        )

    def unless_decided_by_history(self, status: SolverStatus, found: Balance) -> SolverStatus:
        """With no other way out, a compartment that a total empties has no size of its own."""
        equations = self.point.equations
        for member in dict.fromkeys(
            flow.source for flow in equations.flows if flow.kind == "total" and flow.source
        ):
            has_exit = sum(found.flows[flow] for flow in equations.compartments[member].rates) > 0
            if equations.strata:  # a total may act on some groups only
                has_exit |= every(found.flows[flow] == 0 for flow in equations.compartments[member].exits)
            status = status.unless(has_exit, Status.no_steady_state, Cause.UNDECIDED, member)
        return status.over(equations.strata)
