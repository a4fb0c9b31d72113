"""R0, as the spectral radius of the next-generation matrix (Diekmann, Heesterbeek and Metz 1990).

The matrix acts on the *drivers*: those sizes and integrals of the infected that some flow reads. Around the
disease-free state, drivers y cause new cases at the rate F y of the linearisation. A steady inflow of cases holds the
drivers at G times that inflow, which is a balance of the infected compartments. So K = G F. It has the same nonzero
eigenvalues as F G, the matrix on new cases, and is often smaller.

With a rate of growth s, cases count for less by exp(-s*delay), and the same matrix is K(s) of the Euler-Lotka equation.

There is no such matrix if a rate among the infected depends on their mix, as I1/(I1 + I2) does. The point is then
`inaccurate`, which is found by taking the radius at two mixes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.causes import Cause
from jaxepi.equations.linear import Gains, Linearisation
from jaxepi.equations.stationary import GROWTH
from jaxepi.equations.vector import Layout
from jaxepi.model import algebra
from jaxepi.model.across import over
from jaxepi.model.expression import Expr, walk
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import accuracy, by_precision
from jaxepi.numerics.spectrum import spectral_radius
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status
from jaxepi.steady.balance import Balance, balance, largest
from jaxepi.steady.kept_cases import Around, Hosts, kept_cases
from jaxepi.steady.network import Network
from jaxepi.steady.point import Point

# The size at which rates among the infected are taken. They may be 0/0 with no cases at all.
FEW_CASES = 1e-30
# In double and in single precision, an R0 above this is infinite: only the regularisation, a tiny loss from every
# compartment, bounds the cases of someone who never stops infecting.
_LARGEST_R0 = 1e27, 1e17


class Result(NamedTuple):
    value: Array
    status: SolverStatus


class _Diagnostics(NamedTuple):
    """How far the balance of the infected can be trusted."""

    error: Array  # relative, of the integrals over age
    status: SolverStatus
    is_regular: Array  # false where a negative rate of growth makes the sum over a case's future diverge


def next_generation(
    network: Network,
    drivers: tuple[Expr, ...],
    point: Point,
    free: Balance,
    growth: Array | None,
    hosts: Hosts | None = None,
) -> tuple[Array, Array, SolverStatus]:
    """The spectral radius of the next-generation matrix, its relative error, and its status.

    `network` holds the infected compartments that lead to the `drivers`, and `free` is the disease-free balance.
    New cases that keep their age come from its densities, or from the `hosts` if those are given.
    """
    if not drivers:
        return jnp.zeros(()), jnp.zeros(()), SolverStatus.ok()
    matrix = _NextGeneration(network, drivers, point, free, growth, hosts)
    value, error, status = matrix.radius(np.ones(len(matrix.drivers)))

    rates = (flow.amount for flow in network.equations.rates if flow.source in network.members)
    if any(_reads_several(rate, drivers) for rate in rates):
        # Another mix of the drivers must give the same radius.
        spread = jnp.abs(matrix.radius(1.0 + np.arange(len(matrix.drivers)))[0] / value - 1)
        spread = jnp.where((value == 0) | jnp.isinf(value), 0, spread)
        status = status.unless(spread <= accuracy(), Status.inaccurate, Cause.MIXED_CASES)
        error = jnp.maximum(error, spread)
    return value, error, status


class _NextGeneration:
    """K = G F, found as the Jacobian of the map from the drivers, through the new cases, to the drivers again."""

    def __init__(
        self,
        network: Network,
        drivers: tuple[Expr, ...],
        point: Point,
        free: Balance,
        growth: Array | None,
        hosts: Hosts | None,
    ) -> None:
        self._network, self._point, self._free, self._growth = network, point, free, growth
        equations = self._equations = network.equations
        self._hosts = hosts
        self.drivers = Layout.of_signals(drivers, equations)
        # A flux out of the infected is no rate, so the balance cannot hold it. It reads the drivers, as new cases do.
        drains = (flow for flow in equations.fluxes if flow.source in network.members)
        self._linearisation = Linearisation(
            equations, self.drivers, (*equations.infections, *drains), network.members
        )
        self._no_cases = {one: jnp.zeros(()) for one in equations.signals if one.data in equations.infected}
        self._disease_free = free.signals | ({} if growth is None else {GROWTH: growth})

    def radius(self, mix: np.ndarray) -> tuple[Array, Array, SolverStatus]:
        """The spectral radius, its relative error and its status.

        The rates among the infected are taken where the drivers are vanishingly few, in the proportions `mix`.
        """
        point = self._point
        errors: list[Array] = []  # `integral_of_uninfected` appends that of each integral
        few = dict.fromkeys(self._no_cases, jnp.asarray(FEW_CASES))
        at_few_cases = self._disease_free | few | self.drivers.own(jnp.asarray(FEW_CASES * mix), point.scope)

        def integral_of_uninfected(integral: Expr, now: Scope) -> Array:
            """An integral whose weight reads signals. The density stays disease-free, and the weight is disturbed."""
            entrants, weight = self._free.entrants, integral.args[0]
            signals = {one: now(one) for one in algebra.signals_in(weight)}
            weighed = entrants.yields.weighing_at(self._disease_free | self._no_cases | signals, errors)
            return entrants.total(weighed.integral(integral.data, weight), integral.data)

        def response(gains: Gains, now: Scope) -> tuple[tuple[Array, tuple[Array, ...]], _Diagnostics]:
            """The drivers that these gains keep up, and the cases by flow, whose derivatives must not be negative."""
            found = self._balance_of_cases(gains, now, at_few_cases)
            error = jnp.maximum(found.error, over(jnp.max, largest(errors), self._equations.strata))
            diagnostics = _Diagnostics(error, found.validity(), found.is_regular)
            return (self.drivers.stacked(found.signals), gains.infections), diagnostics

        fixed = {one: value for one, value in self._disease_free.items() if not _has_nested_signals(one)}
        (matrix, infections), (error, status, is_regular) = self._linearisation.transferred(
            response, point.scope.given(fixed | self._no_cases), jnp.zeros(len(mix)), integral_of_uninfected
        )
        value = spectral_radius(matrix)
        # Under a growth rate, a sum that diverges only says that the rate is too low.
        if self._growth is not None:
            return jnp.where(is_regular & ~jnp.isnan(value), value, jnp.inf), error, status
        for flow, cases in zip(self._linearisation.infections, infections, strict=True):
            status = status.unless(jnp.all(cases >= 0), Status.invalid, Cause.BAD_FLOW, flow.place)
        is_endless = value > by_precision(*_LARGEST_R0)
        return jnp.where(is_endless, jnp.inf, value), error, status.over(self._equations.strata)

    def _balance_of_cases(self, gains: Gains, now: Scope, at_few_cases: dict[Expr, Array]) -> Balance:
        """G: the balance of the infected that these gains keep up, under the rates `at_few_cases`.

        New cases that keep their age do not enter at age 0, so `kept_cases` follows them apart.
        """
        network, point = self._network, self._point
        driving = self._disease_free | {one: now(one) for one in self._equations.signals}
        around = Around(self._disease_free | self._no_cases, driving, at_few_cases)
        kept = kept_cases(network, point, self._free, around, self._growth, self._hosts)
        arrivals = {name: gains.transmissions[name] + gains.transitions[name] for name in network.members}
        for flow, people in kept.arrivals.items():
            arrivals[str(flow.target)] += people
        return kept.added_to(balance(network, point, at_few_cases, arrivals=arrivals, discount=self._growth))


def _has_nested_signals(signal: Expr) -> bool:
    """Whether it is an integral whose weight reads other signals."""
    return signal.op == "integral" and signal.args[0].has_state


def _reads_several(rate: Expr, drivers: tuple[Expr, ...]) -> bool:
    """Whether a rate reads more than one driver, or one in more than one group."""
    read = [signal for signal in algebra.signals_in(rate) if signal in drivers]
    return len(read) > 1 or any(
        node.op == "whole" and not node.leaves.isdisjoint(read) for node in walk(rate)
    )


def reproduction_number(
    point: Point, free: Balance, status: SolverStatus, hosts: Hosts | None = None
) -> Result:
    """R0 at the disease-free balance, whose `status` is given. For `hosts`, see `next_generation`."""
    network = Network(point.equations, point.equations.infected)
    point.prepare(network)
    value, error, own = next_generation(network, network.unknowns, point, free, None, hosts)
    own = own.unless(~jnp.isnan(value), Status.invalid, Cause.BAD_FLOW, "a rate of infection")
    own = own.unless(error <= accuracy(), Status.inaccurate, Cause.QUADRATURE)
    # Where there is no disease-free state, that is the cause of whatever else is wrong.
    return Result(value, status.where(status.code > Status.inaccurate, status.worst(own)))
