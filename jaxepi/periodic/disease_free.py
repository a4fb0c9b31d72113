"""The state without infection that repeats.

The unknowns are the ports over one period. They give each compartment's inflow, and that gives the ports again.
Newton's method finds the fixed point from the state of rest under mean rates, so no run through many lifetimes is
needed. It does not tell whether that state attracts: a population that has cycles of its own may never come to it.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import arriving, group_count
from jaxepi.equations.populations import populations_of
from jaxepi.errors import InputError
from jaxepi.model import algebra
from jaxepi.model.across import over
from jaxepi.model.expression import Expr, size, walk
from jaxepi.model.scope import Scope
from jaxepi.numerics import krylov, matrices
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.cycle import Cycle, Holding, gate_of
from jaxepi.periodic.mesh import ORIGIN, Course, Mesh
from jaxepi.periodic.ports import Ports
from jaxepi.periodic.schedule import Schedule
from jaxepi.status import Status
from jaxepi.steady.network import whole_network
from jaxepi.steady.states import SteadyState

Response = Callable[
    [dict[str, Array], dict[Expr, Array]], dict[Expr, Array]
]  # from the inflows and the trial ports

_SHIFT = (
    1e-3  # a period. This hazard is added and its toll given back, so that a pool with no exit has a response
)
_NEWTON_STEPS = 40


class FreeCycle(NamedTuple):
    course: Course
    means: dict[str, Array]  # of the compartments and named flows, in this group
    status: SolverStatus


@lru_cache(maxsize=64)
def conserved(cycle: Cycle, closed: tuple[str, ...]) -> list[tuple[str, ...]]:
    """The sets of closed compartments among which people move, each of which keeps its number."""
    members = [one.compartment for one in cycle.free if one.compartment in closed]
    reach = {member: {member} for member in members}
    for flow in (flow for flow in cycle.free_flows if flow.target in reach):
        for source in [flow.source] if flow.source else [one.data for one in algebra.signals_in(flow.amount)]:
            reach.get(source, set()).add(str(flow.target))
    for middle in members:
        for found in reach.values():
            found |= reach[middle] if middle in found else set()
    ends = {frozenset(reach[one]) for one in members if all(one in reach[other] for other in reach[one])}
    for member in (one for one in members if sum(end <= reach[one] for end in ends) > 1):
        raise InputError(
            f"period: the population is closed, and people in {member} can end up in more than one place, "
            "so its state depends on its history. Simulate instead"
        )
    return sorted(tuple(one for one in members if end <= reach[one]) for end in ends)


def _pool(mesh: Mesh, compartment: str, hazard: Array, kept: Array | None) -> Response:
    """x' = inflow - hazard*x, with pulses, for the x that repeats."""
    shift, rule = _SHIFT / mesh.period, mesh.rule
    stepping = mesh.widths[:, None, None] * jnp.asarray(rule.stepping)
    blocks = jnp.eye(mesh.shape[1]) + stepping * (hazard + shift).reshape(mesh.shape)[:, None]
    inverses = jax.vmap(matrices.inverse)(blocks)
    carried, feeding = inverses.sum(2), jnp.matmul(inverses, stepping, precision="highest")
    carrying = carried if kept is None else carried * kept[:, None]

    def chained(earlier: Array, panel: Array) -> tuple[Array, Array]:
        """A value is so much of the first, plus so much."""
        return panel[0] * earlier + panel[1] * jnp.arange(2), earlier

    def response(inflows: dict[str, Array], trial: dict[Expr, Array]) -> dict[Expr, Array]:
        inflow = inflows[compartment]
        flowing = (inflow + shift * trial[size(compartment)])[: mesh.size].reshape(mesh.shape)
        fed = (feeding * flowing[:, None]).sum(2) + carried * inflow[mesh.size :, None]
        passing = jnp.stack([matmul(carrying, rule.at_end), matmul(fed, rule.at_end)], 1)
        last, earlier = lax.scan(chained, jnp.asarray([1.0, 0.0], fed.dtype), passing)
        starts = earlier[:, 0] * (last[1] / (1 - last[0])) + earlier[:, 1]
        return {size(compartment): jnp.pad((carrying * starts[:, None] + fed).ravel(), (0, len(fed)))}

    return response


class DiseaseFree:
    def __init__(
        self, schedule: Schedule, rest: Equations, closed: tuple[str, ...], guess: SteadyState
    ) -> None:
        """`guess` is the state of rest of the system `rest`, which has the mean rates."""
        self.schedule, self.cycle, self.mesh, self.guess = schedule, schedule.cycle, schedule.mesh, guess
        self.equations, self.closed = self.cycle.equations, conserved(self.cycle, closed)
        self.moving, self.is_density_dependent = (
            whole_network(rest).moving,
            any(one.is_density_dependent for one in populations_of(rest)),
        )
        ports = [port for holding in self.cycle.free for port in holding.ports]
        self.ports = Ports(ports, self.equations, schedule.scope)
        self.usual = lax.stop_gradient(
            {port: guess.signals.get(port, guess.inflows[port.data]) for port in ports}
        )
        course = schedule.course(self.usual)
        self.ages = schedule.ages(self.cycle.free, course)
        self.responses = {
            one.compartment: self._response(one, course)
            for one in self.cycle.free
            if not any(formula.has_state for formula in (one.varying, *(flow.amount for flow in one.pulses)))
        }

    def _response(self, holding: Holding, course: Course) -> Response:
        own = holding.compartment
        if not holding.is_aged:
            return _pool(self.mesh, own, course(holding.varying), self.schedule.kept(holding, course))
        ages, found = self.ages[own], self.schedule.stay(self.ages[own], own, course).matrices
        return lambda inflows, _: {
            port: jnp.einsum("eij,ej->i", matrix, ages.entering(inflows), precision="highest")
            for port, matrix in found.items()
        }

    def _course(self, trial: dict[Expr, Array]) -> Course:
        return self.schedule.course({port: values[: self.mesh.size] for port, values in trial.items()})

    def _moved(self, flow: Flow, trial: dict[Expr, Array], course: Course, arrives: bool) -> Array:
        """The people who arrive by a flow, or else leave by it: at the nodes, and then in cohorts."""
        mesh, scope, gate = self.mesh, self.schedule.scope, gate_of(flow)

        def routed(leaving: Callable[[Expr], Array], scope: Scope) -> Array:
            return jnp.asarray(arriving(flow, leaving, scope) if arrives else leaving(flow.amount))

        if gate:
            return routed(
                lambda amount: scope.given({gate.port: trial[gate.port]})(flow.outflow(amount)), scope
            )
        if flow.kind == "fraction":
            present = mesh.arriving(trial[size(str(flow.source))][: mesh.size])
            cohorts = routed(lambda amount: present * self.schedule.taken(flow, amount, course), scope)
            return jnp.pad(cohorts, (mesh.size, 0))
        flowing = course.each(lambda now: routed(lambda amount: now(flow.outflow(amount)), now))
        return jnp.pad(flowing, (0, mesh.shape[0]))

    def _missing(self, members: tuple[str, ...], trial: dict[Expr, Array]) -> tuple[Array, Array]:
        """How many people a closed set lacks at time 0, and how many it should have."""
        start = -ORIGIN * self.mesh.period[None]

        def everyone(count: Callable[[Expr], Array]) -> Array:
            strata = self.equations.strata_of
            counts = (
                over(jnp.sum, count(size(one)), (s for s in strata[one] if s in self.moving))
                for one in members
            )
            return sum(counts, jnp.zeros(()))

        wanted = everyone(self.guess.signals.__getitem__)
        return wanted - everyone(lambda port: self.mesh.read(trial[port][: self.mesh.size], start)[0]), wanted

    def _image(self, trial: dict[Expr, Array]) -> dict[Expr, Array]:
        course, inflows, mesh = self._course(trial), dict[str, Array](), self.mesh
        for holding in self.cycle.free:
            own, inflow = holding.compartment, jnp.zeros(mesh.size + mesh.shape[0])
            for flow in (
                flow for flow in self.cycle.free_flows if flow.amount.op != "constant" or flow.amount.data
            ):
                if flow.target == own and not self.equations.carries_age(flow):
                    inflow += self._moved(flow, trial, course, True)
                if flow.source == own and flow.kind == "total" and not holding.is_aged:
                    inflow -= self._moved(flow, trial, course, False)
            for members in (members for members in self.closed if members[0] == own):
                inflow = inflow.at[: mesh.size].add(self._missing(members, trial)[0] / mesh.period)
            inflows[own] = inflow
        responses = (
            self.responses.get(one.compartment) or self._response(one, course) for one in self.cycle.free
        )
        return {port: values for response in responses for port, values in response(inflows, trial).items()}

    def _solved(self) -> tuple[dict[Expr, Array], Array]:
        """The ports, and whether they were found. They count in units of the guess, so that no unit matters."""
        mesh, usual = self.mesh, self.ports.stacked(self.usual)[:, None]
        is_node = np.arange(mesh.size + mesh.shape[0]) < mesh.size
        size = jnp.where(usual != 0, jnp.abs(usual), jnp.abs(usual).max())
        units = size * jnp.where(is_node, 1, lax.stop_gradient(mesh.period))
        solve = partial(krylov.solve, most=20 + 2 * group_count(self.equations.strata))

        @jax.jit  # so that it is traced once
        def mismatch(place: Array) -> Array:
            trial = self.ports.own(place.reshape(units.shape) * units)
            return place - (self.ports.stacked(self._image(trial)) / units).ravel()

        def improved(state: tuple) -> tuple:
            count, place, _ = state
            gap, slope = jax.linearize(mismatch, place)
            move = solve(slope, gap)
            if not self.is_nonlinear:
                return count + 1, place - move, 0 * jnp.abs(move).max()
            # A crowded population must not be thrown past 0, where another state of rest lies.
            is_held = self.is_density_dependent & (count < _NEWTON_STEPS // 2) & (place > 0)
            moved = jnp.where(is_held, jnp.maximum(place - move, place / 10), place - move)
            return count + 1, moved, jnp.abs(move).max() / jnp.abs(moved).max()

        def newton(_: Callable, place: Array) -> tuple[Array, Array]:
            start = 0, place, jnp.ones((), place.dtype)
            return lax.while_loop(
                lambda state: (state[0] < _NEWTON_STEPS) & (state[2] > by_precision(1e-9, 1e-4)),
                improved,
                start,
            )[1:]

        first = jnp.where(is_node, usual / size * (3 if self.is_density_dependent else 1), 0).ravel()
        place, last_move = lax.custom_root(mismatch, first, newton, solve, has_aux=True)
        is_alive = jnp.all((usual[:, 0] <= 0) | (place.reshape(units.shape).max(1) > 1e-6)) | (
            not self.is_density_dependent
        )
        return self.ports.own(place.reshape(units.shape) * units), is_alive & (
            last_move <= by_precision(1e-9, 1e-4)
        )

    @property
    def is_nonlinear(self) -> bool:
        parts = (
            part for flow in self.cycle.free_flows if flow.route for pair in flow.route.parts for part in pair
        )
        return any(one.has_state for one in walk(*(flow.amount for flow in self.cycle.free_flows), *parts))

    def cycle_found(self) -> FreeCycle:
        found, is_found = self._solved()
        course, mesh, equations = self._course(found), self.mesh, self.equations
        status = SolverStatus.ok().unless(is_found, Status.inaccurate, Cause.NO_CYCLE)
        means = dict.fromkeys((*equations.compartments, *equations.flow_names), jnp.zeros(()))
        for holding in self.cycle.free:
            own, sizes = holding.compartment, course.signals[size(holding.compartment)]
            means[own] = mesh.mean(sizes)
            if holding.is_aged:
                status = status.worst(self.ages[own].status())
            if any(flow.source == own and flow.kind == "total" for flow in self.cycle.free_flows):
                is_drained = sizes.min() < -by_precision(1e-7, 1e-3) * sizes.max()
                status = status.unless(~is_drained, Status.no_steady_state, Cause.DRAINED, own)
        for flow in (flow for flow in self.cycle.free_flows if flow.name):
            moved = self._moved(flow, found, course, False)
            mean = mesh.mean(moved[: mesh.size]) + moved[mesh.size :].sum() / mesh.period
            strata, word = equations.strata_of[flow.source or str(flow.target)], str(flow.name)
            means[word] += over(
                jnp.sum, mean, (one for one in strata if one not in equations.strata_of[word])
            )
        for missing, wanted in (self._missing(members, found) for members in self.closed):
            is_kept = jnp.abs(missing) <= by_precision(1e-7, 1e-3) * wanted + 1e-30
            status = status.unless(is_kept, Status.inaccurate, Cause.NO_CYCLE)
        # Beside a sharp front, the polynomials dip below 0.
        clipped = {
            port: jnp.where(values < 0, 0, values) if port.op == "size" else values
            for port, values in found.items()
        }
        return FreeCycle(self._course(clipped), means, status)
