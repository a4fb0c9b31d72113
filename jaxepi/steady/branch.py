"""The branch of states that would be at rest if the infection were held at a given prevalence.

Write the unknown signals as y = (c, z), where c are those of the infected and z the others, each in its `units`. A
balance under the rates at y gives new signals Y(y) = (C, Z), and an endemic state is a fixed point of Y with c > 0.
The disease-free state is a fixed point too, and an iteration would often fall into it. So the *prevalence* p, the sum
of c, is made a parameter, and the rest is solved for:

    c = p * C/sum(C)        z = Z

The *ratio* R(p) = sum(C)/p is the infection that results over the infection that is held. It tends to R0 as p falls to
0, and is 1 at each endemic state. That leaves one equation in one unknown, whose roots a scan can count.

The unknowns are held as *shares*: c/p, which adds up to 1, and z. The branch may fold back in p where hosts collapse or
one strain gives way to another. A state beyond such a fold is reached by setting the prevalence *free*: by
iterating Y itself, with p no longer held.

*Hosts* are infected people whose uninfected kind is in the model too. A *reservoir* is any other infected compartment,
such as bacteria in water.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.equations.vector import Layout
from jaxepi.model import algebra
from jaxepi.numerics.fixed_point import LastIterate, fixed_point, pseudo_transient, with_implicit_derivatives
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.numerics.roots import bounded_residual, last_true
from jaxepi.steady.balance import Balance, balance
from jaxepi.steady.network import whole_network
from jaxepi.steady.point import Point
from jaxepi.steady.states import Start, SteadyState, next_trial
from jaxepi.steady.units import unit_of

# At which the ratio is scanned, after one that stands for 0.
_PREVALENCES = 1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1
_BEYOND_ONE = 3, 30, 1e4  # a population can grow, and the shares of several add up
# A free search starts from the branch at each of these distances below a log prevalence. The last that works counts.
_DROPS = 6, 2.5, 1, 1e-3
# A ratio below which the shares of the infected mean nothing, and need not have converged.
_NO_INFECTION = 1e-12
_ROUGH_SHARE = 0.02  # of the residual: the mismatch in the shares at which a rough search knows that residual
_THINNING = 100  # the factor by which an epidemic that is too large to have a balance is cut
_LEAST_DIVISOR = 1e-20  # of a share's mismatch

# Each pair is for double and for single precision.
_FEW_HOSTS = 1e-10, 1e-6  # a prevalence at which a reservoir is in proportion to its hosts
# The prevalence that stands for 0. In a closed population it must still outpace the regularisation.
_LEAST_PREVALENCE, _LEAST_IF_CLOSED = (1e-20, 1e-12), (1e-16, 1e-12)
_FIRST_DECADE, _END_DECADE = (-30, -18), (21, 13)  # of a scan without hosts, which takes every power of 10
# No strain or group falls below the first share, so each can invade when the others give it room. One that ends below
# the second is absent.
_LEAST_SHARE, _ABSENT_SHARE = (1e-20, 1e-9), (1e-16, 1e-7)
_LEAST_MISMATCH = 1e-10, 1e-5  # that a rough search is asked for
_RATIO_TOLERANCE = 1e-9, 1e-3  # of R(p) - 1 at an endemic state


def _least_endemic() -> float:
    """The share of its first prevalence below which a free search has fallen into the disease-free state."""
    return by_precision(1e-12, 1e-6)


class EndemicBranch:
    """The branch at one point of a sweep. A prevalence is always given as its logarithm."""

    def __init__(self, point: Point, start: Start, free: SteadyState) -> None:
        """`free` is the disease-free state."""
        equations = point.equations
        self.point, self._start, self.network = point, start, whole_network(equations)
        point.prepare(self.network)
        read = algebra.signals_in(*(flow.amount for flow in equations.infections))
        signals = dict.fromkeys((*self.network.unknowns, *(s for s in read if s.data in equations.infected)))
        self.unknowns = unknowns = Layout.of_signals(signals, equations)
        self.is_infected = unknowns.where(lambda signal: signal.data in equations.infected)
        self.is_density_dependent = any(one.is_density_dependent for one in self.network.populations)
        has_hosts = unknowns.where(lambda signal: self.network.population_of(signal.data).hosts)
        # If the uninfected are not in the model, nothing tells what share of the population a number of cases is.
        self.has_scale = bool((self.is_infected & has_hosts).any())

        resting = unknowns.stacked(free.signals)
        units = unknowns.stacked({one: unit_of(one, self.network, point, start, free) for one in signals})
        if self.has_scale and (is_reservoir := self.is_infected & ~has_hosts).any():
            units = self._with_reservoirs(units, resting, is_reservoir)
        self._units, self.disease_free = lax.stop_gradient((units, resting / units))

    def _with_reservoirs(self, units: Array, resting: Array, is_reservoir: np.ndarray) -> Array:
        """A reservoir's unit is what it would hold with all hosts infected, were it in proportion to them."""
        few = by_precision(*_FEW_HOSTS)

        def filled(_: Array, trial: Array) -> Array:
            return jnp.where(is_reservoir, self._image(trial)[1], trial)

        first = jnp.where(is_reservoir, 0, jnp.where(self.is_infected, few * units, resting))
        # One reservoir may fill the next, so there is a pass for each.
        reservoirs = sum(bool(is_reservoir[place.start]) for place in self.unknowns.places.values())
        held = lax.fori_loop(0, reservoirs, filled, first) / few
        return jnp.where(is_reservoir & (held > 0) & (held < jnp.inf), held, units)

    @property
    def log_prevalences(self) -> Array:
        """The places of a scan, rising."""
        if not self.has_scale:
            return jnp.asarray(
                np.log(10) * np.arange(by_precision(*_FIRST_DECADE), by_precision(*_END_DECADE))
            )
        least = by_precision(*(_LEAST_IF_CLOSED if self._start else _LEAST_PREVALENCE))
        return jnp.asarray(np.log([least, *_PREVALENCES, *_BEYOND_ONE]))

    @property
    def even_shares(self) -> Array:
        """A first guess: the infection spread evenly, among people who are as they would be without it."""
        return jnp.where(self.is_infected, 1 / self.is_infected.sum(), self.disease_free)

    def _image(self, signals: Array) -> tuple[Balance, Array]:
        """The balance under the rates at these signals, and Y. Both are in the model's own units."""
        found = balance(self.network, self.point, self.unknowns.own(signals, self.point.scope), self._start)
        return found, self.unknowns.stacked(found.signals)

    def _units_at(self, log_prevalence: Array) -> Array:
        """From shares to signals."""
        return self._units * jnp.where(self.is_infected, jnp.exp(log_prevalence), 1)

    def _infection(self, shares: Array) -> Array:
        """The sum of the infected's entries."""
        return jnp.where(self.is_infected, shares, 0).sum()

    def _update(self, shares: Array, log_prevalence: Array, is_free: bool = False) -> Array:
        """The map whose fixed point is on the branch or, if the prevalence `is_free`, an endemic state."""
        units = self._units_at(log_prevalence)
        return self._as_shares(shares, self._image(shares * units)[1] / units, is_free)

    def _as_shares(self, shares: Array, image: Array, is_free: Array | bool) -> Array:
        """The next iterate, from the shares' `image`. Unless it `is_free`, the infected are scaled to sum to 1."""
        is_alone = self.is_infected.sum() == 1
        infected = jnp.ones_like(image) if is_alone else image / (self._infection(image) + tiny())
        if is_free is not False:
            infected = jnp.where(is_free, image, infected)
        infected = jnp.maximum(infected, by_precision(*_LEAST_SHARE))
        others = next_trial(self.network, self.unknowns, self.point.scope, shares, image)
        return jnp.where(self.is_infected, infected, others)

    def shares_at(self, log_prevalence: Array) -> tuple[Array, Array]:
        """The shares on the branch, and whether they were found."""
        even = self.even_shares
        if len(self.unknowns) == 1:
            return even, jnp.asarray(True)
        return fixed_point(lambda shares: self._update(shares, log_prevalence), even)

    def state_at(self, shares: Array, log_prevalence: Array) -> tuple[Balance, Array]:
        """The balance and its ratio. A strain that was only kept able to invade is left out."""
        units, present = self._units_at(log_prevalence), shares
        if self.is_infected.sum() > 1:
            is_absent = self.is_infected & (shares < by_precision(*_ABSENT_SHARE) * self._infection(shares))
            present = jnp.where(is_absent, 0, shares)
        found, signals = self._image(present * units)
        return found, self._infection(signals / units) / self._infection(shares)

    def residual(self, log_prevalence: Array) -> Array:
        """Has the sign of R(p) - 1. NaN where the branch has no valid state."""
        shares, is_found = self.shares_at(log_prevalence)
        found, ratio = self.state_at(shares, log_prevalence)
        has_value = (is_found | (jnp.abs(ratio) <= _NO_INFECTION)) & found.is_valid
        return jnp.where(has_value, bounded_residual(ratio), jnp.nan)

    def set_free(self, log_prevalence: Array, is_wanted: Array) -> tuple[Array, Array]:
        """The endemic state that the branch leads to from this prevalence or a lower one, and whether there is one.

        Its shares are still relative to the given prevalence, so those of the infected need not add up to 1.
        """

        def attempt(drop: Array) -> tuple[Array, Array]:
            first = self.shares_at(log_prevalence - drop)[0] * jnp.where(self.is_infected, jnp.exp(-drop), 1)
            first = lax.stop_gradient(first)
            shares, is_found = fixed_point(
                lambda shares: jnp.where(is_wanted, self._update(shares, log_prevalence, True), first), first
            )
            return shares, is_found & (self._infection(shares) > _least_endemic())

        shares, is_found = lax.map(attempt, jnp.asarray(_DROPS))
        best = last_true(is_found)
        return shares[best], is_found[best]

    def searched(self, log_prevalence: Array, first: Array, is_free: Array) -> LastIterate:
        """One search that serves both for the branch and for an endemic state, as a traced flag says.

        On the branch it stops as soon as it knows the residual to a few per cent, and has that as its answer.
        """
        units = self._units_at(log_prevalence)

        def update(shares: Array) -> tuple[Array, Array]:
            found, signals = self._image(shares * units)
            image = self._as_shares(shares, signals / units, is_free)
            ratio = self._infection(signals / units) / self._infection(shares)
            # A group with little infection does not matter if it is falling, but could take over if it is rising.
            negligible = jnp.where(self.is_infected & (image < shares), 1 / len(shares), _LEAST_DIVISOR)
            mismatch = jnp.abs((image - shares) / (shares + negligible)).max()
            allowed = _ROUGH_SHARE * jnp.abs(bounded_residual(ratio)) + by_precision(*_LEAST_MISMATCH)
            is_known = ((mismatch <= allowed) | (ratio <= _NO_INFECTION)) & found.is_valid & ~is_free
            thinned = jnp.where(self.is_infected, shares / _THINNING, self.disease_free)
            image = jnp.where(is_free & ~jnp.isfinite(image).all(), thinned, image)
            return image, jnp.where(is_known, bounded_residual(ratio), jnp.nan)

        return pseudo_transient(update, first, is_rough=~is_free)

    def infection_at(self, last: LastIterate) -> Array:
        """As a multiple of the given prevalence, where a free search has found an endemic state. Otherwise 0."""
        is_endemic = jnp.where(self.is_infected, last.place, 0).max() > _least_endemic()
        return jnp.where(last.is_converged & is_endemic, self._infection(last.place), 0)

    def with_derivatives(self, shares: Array, log_prevalence: Array) -> Array:
        """The shares of an endemic state, with their derivatives by the parameters."""
        return with_implicit_derivatives(lambda shares: self._update(shares, log_prevalence, True), shares)


def is_endemic(ratio: Array) -> Array:
    """Whether a state on the branch reproduces its own infection."""
    return jnp.abs(ratio - 1) < by_precision(*_RATIO_TOLERANCE)
