"""The periodic state without infection.

The unknowns are the signals y of the uninfected over one period. They give each compartment's inflow b(y), and the
periodic solution of each compartment's own equation gives the signals again:

    y = G b(y)

Newton's method solves this, with a Krylov method for its steps, from the steady state of the averaged equations. So no
run through many lifetimes is needed. It does not tell whether that state attracts: a population that has cycles of its
own may never come to it.

A *plain* compartment is one without ages. A *closed set* is one of compartments that nobody enters or leaves. Values
over the period are those at the mesh's nodes, and then a *cohort* for each panel: those who move as it starts.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Compartment, Equations
from jaxepi.equations.groups import arriving, group_count
from jaxepi.equations.populations import populations_of
from jaxepi.equations.vector import Layout
from jaxepi.model.across import over
from jaxepi.model.expression import ZERO, Expr, size, total
from jaxepi.model.scope import Scope
from jaxepi.numerics import krylov, matrices
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.cycle import Cycle
from jaxepi.periodic.discretisation import FamilyTransfer, PeriodDiscretisation
from jaxepi.periodic.mesh import ORIGIN
from jaxepi.status import Status
from jaxepi.steady.network import whole_network
from jaxepi.steady.states import SteadyState

Signals = dict[Expr, Array]  # each at the nodes, and then its cohorts
# A block of G. It takes the inflows and the trial signals.
Response = Callable[[dict[str, Array], Signals], Signals]

# A hazard, in units of 1/period. It is added to each plain compartment, and those whom it takes from the trial size are
# put back. That leaves the solution as it is, and gives a compartment without exits a periodic response too.
_SHIFT = 1e-3
_MOST_STEPS = 40  # of Newton's method
_KRYLOV_VECTORS = 20  # before a restart, and two more for each group
# Where births or deaths depend on the density, an empty population is a solution too. So the search starts this many
# times above the guess, at first lets no step shrink a value by more than a factor, and fails if it ends below a share.
_START_ABOVE, _MOST_SHRINKING, _EXTINCT = 3, 10, 1e-6
# Relative, in double and in single precision: the last Newton step, and the error that a size may have in the checks.
_TOLERANCE, _SIZE_ERROR = (1e-9, 1e-4), (1e-7, 1e-3)


class DiseaseFreeCycle(NamedTuple):
    """The solution, in this group."""

    cycle: Cycle
    means: dict[str, Array]  # of the compartments and the named flows, over a period
    status: SolverStatus


class _NewtonState(NamedTuple):
    steps: int | Array
    vector: Array
    last_step: Array  # relative to the vector


class DiseaseFree:
    """The equations y = G b(y) on one mesh."""

    def __init__(
        self,
        discretisation: PeriodDiscretisation,
        averaged: Equations,
        guess: SteadyState,
        closed_sets: list[tuple[str, ...]],
    ) -> None:
        """`guess` is the steady state of the `averaged` equations. Each closed set holds as many people as there."""
        self._discretisation, self._mesh = discretisation, discretisation.mesh
        self._system = system = discretisation.form.uninfected
        self._guess, self._closed_sets = guess, closed_sets
        self._crossed = whole_network(averaged).moving  # the strata along which people change their group
        self._is_density_dependent = any(one.is_density_dependent for one in populations_of(averaged))
        self._layout = Layout.of_signals(system.unknowns, system.equations)
        # The guess has no density at an age, but the inflow is of its order.
        self._typical = lax.stop_gradient(
            {signal: guess.signals.get(signal, guess.inflows[signal.data]) for signal in system.unknowns}
        )
        cycle = discretisation.cycle(self._typical)
        has_cohorts = bool(system.equations.pulses)
        self._transfers = [
            discretisation.transfer(system, family, cycle, has_cohorts) for family in system.families
        ]
        self._responses = [self._of_family(transfer, cycle) for transfer in self._transfers]
        self._responses += [self._of_plain(system.members[name], cycle) for name in system.plain]

    def _of_plain(self, member: Compartment, cycle: Cycle) -> Callable[[Cycle], Response]:
        formulas = member.hazard, *(pulse.amount for pulse in member.pulses)
        return _reused(partial(_plain_response, member), cycle, any(one.has_state for one in formulas))

    def _of_family(self, transfer: FamilyTransfer, cycle: Cycle) -> Callable[[Cycle], Response]:
        return _reused(partial(_family_response, transfer), cycle, transfer.reads_population)

    def _inflows(self, cycle: Cycle) -> dict[str, Array]:
        """b. A flux out of a plain compartment counts against it, since that is no part of its hazard."""
        system, mesh = self._system, self._mesh
        flowing = cycle.at_nodes(partial(self._arrivals, system.equations))
        for name in system.plain:
            if drains := system.members[name].drains:
                flowing[name] -= cycle(total(drain.amount for drain in drains))
        # A closed set has a periodic state of any size. This inflow is 0 in the one that is meant, and in no other.
        for members in self._closed_sets:
            wanted, present = self._people(members, cycle)
            flowing[members[0]] += (wanted - present) / mesh.period
        if not system.equations.pulses:
            return {name: jnp.pad(values, (0, mesh.panels)) for name, values in flowing.items()}
        cohorts = cycle.at_edges(partial(self._arrivals, system.impulses))
        return {name: jnp.append(values, cohorts[name]) for name, values in flowing.items()}

    def _arrivals(self, equations: Equations, scope: Scope) -> dict[str, Array]:
        """By member, those who enter it at age 0."""

        def leaving(flow: Flow, amount: Expr) -> Array:
            return scope(flow.outflow(amount))

        found = dict.fromkeys(self._system.members, jnp.zeros(()))
        for flow in equations.continuous:
            if flow.target and flow.amount is not ZERO and not equations.carries_age(flow):
                found[flow.target] += arriving(flow, partial(leaving, flow), scope)
        return found

    def _people(self, members: tuple[str, ...], cycle: Cycle) -> tuple[Array, Array]:
        """How many a closed set should hold, and how many it holds at the time 0."""
        mesh, wanted, present = self._mesh, jnp.zeros(()), jnp.zeros(())
        for name in members:
            strata = [one for one in self._system.equations.strata_of[name] if one in self._crossed]
            at_start = mesh.interpolated(cycle.signals[size(name)], -ORIGIN * mesh.period[None])[0]
            wanted += over(jnp.sum, self._guess.signals[size(name)], strata)
            present += over(jnp.sum, at_start, strata)
        return wanted, present

    def _image(self, trial: Signals) -> Signals:
        """G b(y)."""
        cycle = self._discretisation.cycle(trial)
        inflows, image = self._inflows(cycle), Signals()
        for response_in in self._responses:
            image |= response_in(cycle)(inflows, trial)
        return image

    def _fixed_point(self) -> tuple[Signals, Array]:
        """The signals, and whether they were found. They count in units of the guess, so that no unit matters."""
        mesh, scope = self._mesh, self._discretisation.scope
        typical = self._layout.stacked(self._typical)[:, None]
        scales = jnp.where(typical != 0, jnp.abs(typical), jnp.abs(typical).max())
        is_node = np.arange(mesh.size + mesh.panels) < mesh.size
        # A cohort is a number of people where a node holds a rate, so its unit is larger by the period.
        units = scales * jnp.where(is_node, 1, lax.stop_gradient(mesh.period))

        def signals_of(vector: Array) -> Signals:
            return self._layout.own(vector.reshape(units.shape) * units, scope)

        @jax.jit  # so that it is traced once
        def residual(vector: Array) -> Array:
            return vector - (self._layout.stacked(self._image(signals_of(vector))) / units).ravel()

        start = jnp.where(is_node, typical / scales * (_START_ABOVE if self._is_density_dependent else 1), 0)
        vector, is_found = self._newton(residual, start.ravel())
        if self._is_density_dependent:
            is_found &= jnp.all((typical[:, 0] <= 0) | (vector.reshape(units.shape).max(1) > _EXTINCT))
        return signals_of(vector), is_found

    def _newton(self, residual: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        """A root with its implicit derivatives, and whether it has converged. Linear equations take one step."""
        equations = self._system.equations
        is_linear = not any(formula.has_state for flow in equations.flows for formula in flow.formulas)
        solve = partial(krylov.solve, most=_KRYLOV_VECTORS + 2 * group_count(equations.strata))
        tolerance = by_precision(*_TOLERANCE)

        def step(state: _NewtonState) -> _NewtonState:
            value, jacobian = jax.linearize(residual, state.vector)
            change = solve(jacobian, value)
            vector = state.vector - change
            if is_linear:  # the last step is then 0, or NaN if the solve failed
                return _NewtonState(state.steps + 1, vector, 0 * jnp.abs(change).max())
            is_damped = self._is_density_dependent & (state.steps < _MOST_STEPS // 2) & (state.vector > 0)
            vector = jnp.where(is_damped, jnp.maximum(vector, state.vector / _MOST_SHRINKING), vector)
            return _NewtonState(state.steps + 1, vector, jnp.abs(change).max() / jnp.abs(vector).max())

        def iterate(_: Callable, vector: Array) -> tuple[Array, Array]:
            last = lax.while_loop(
                lambda state: (state.steps < _MOST_STEPS) & (state.last_step > tolerance),
                step,
                _NewtonState(0, vector, jnp.ones((), vector.dtype)),
            )
            return last.vector, last.last_step

        root, last_step = lax.custom_root(residual, start, iterate, solve, has_aux=True)
        return root, last_step <= tolerance

    def solved(self) -> DiseaseFreeCycle:
        """The periodic state, and whether it is one that a population can be in."""
        signals, is_found = self._fixed_point()
        cycle = self._discretisation.cycle(signals)
        status = SolverStatus.ok().unless(is_found, Status.inaccurate, Cause.NO_CYCLE)
        status = status.worst(self._status(cycle))
        # Beside a sharp front the polynomials dip below 0, where a formula may have no value.
        sizes = {
            signal: jnp.where(values < 0, 0, values)
            for signal, values in signals.items()
            if signal.op == "size"
        }
        return DiseaseFreeCycle(self._discretisation.cycle(signals | sizes), self._means(cycle), status)

    def _status(self, cycle: Cycle) -> SolverStatus:
        """Whether the transfers are sound, no flux has drained a compartment, and each closed set has its people."""
        status, allowed = SolverStatus.ok(), by_precision(*_SIZE_ERROR)
        for transfer in self._transfers:
            status = status.worst(transfer.status)
        for name in (name for name, member in self._system.members.items() if member.drains):
            sizes = cycle.signals[size(name)]
            is_drained = sizes.min() < -allowed * sizes.max()
            status = status.unless(~is_drained, Status.no_steady_state, Cause.DRAINED, name)
        for wanted, present in (self._people(members, cycle) for members in self._closed_sets):
            is_conserved = jnp.abs(wanted - present) <= allowed * wanted + tiny()
            status = status.unless(is_conserved, Status.inaccurate, Cause.NO_CYCLE)
        return status

    def _means(self, cycle: Cycle) -> dict[str, Array]:
        """Over a period, of each compartment's size and of each named flow. Those of the infected are 0."""
        system, mesh, equations = self._system, self._mesh, self._discretisation.form.equations
        means = dict.fromkeys((*equations.names, *equations.flow_names), jnp.zeros(()))
        means |= {name: mesh.mean(cycle.signals[size(name)]) for name in system.members}

        def count(flow: Flow, mean: Array) -> None:
            """Under the flow's name, summed over the strata that other flows of that name lack."""
            name, strata = str(flow.name), equations.strata_of[flow.source or str(flow.target)]
            means[name] += over(
                jnp.sum, mean, [one for one in strata if one not in equations.strata_of[name]]
            )

        for flow in (flow for flow in system.equations.continuous if flow.name):
            count(flow, mesh.mean(cycle(flow.outflow(flow.amount))))
        for flow in (flow for flow in system.impulses.flows if flow.name):
            count(flow, cycle.before_edges(flow.amount).sum() / mesh.period)
        return means


def _reused(
    response_in: Callable[[Cycle], Response], cycle: Cycle, reads_population: bool
) -> Callable[[Cycle], Response]:
    """A response that does not read the population is the same in every trial, and is worked out once."""
    if reads_population:
        return response_in
    response = response_in(cycle)
    return lambda _: response


def _family_response(transfer: FamilyTransfer, cycle: Cycle) -> Response:
    by_signal = transfer.matrices(cycle)

    def response(inflows: dict[str, Array], _trial: Signals) -> Signals:
        entering = transfer.by_entrant(inflows)
        return {
            signal: jnp.einsum("eij,ej->i", matrix, entering, precision="highest")
            for signal, matrix in by_signal.items()
        }

    return response


def _plain_response(member: Compartment, cycle: Cycle) -> Response:
    """The periodic solution of x' = inflow - hazard*x, with pulses, by the discontinuous Galerkin method."""
    mesh, rule, signal = cycle.mesh, cycle.mesh.rule, size(member.name)
    shift = _SHIFT / mesh.period
    integrating = mesh.widths[:, None, None] * jnp.asarray(rule.galerkin)
    hazards = (cycle(member.hazard) + shift).reshape(mesh.shape)
    inverses = jax.vmap(matrices.inverse)(jnp.eye(mesh.nodes) + integrating * hazards[:, None])
    # On each panel: the solution that starts at 1, the same for one person before the pulses, and that of an inflow.
    of_cohort = inverses.sum(2)
    of_start = of_cohort * cycle.spared_by(member.pulses)[:, None] if member.pulses else of_cohort
    of_inflow = matmul(inverses, integrating)

    def across(before: Array, panel: Array) -> tuple[Array, Array]:
        """Compose affine maps. Each is a factor and a constant: `before` from phase 0, and `panel` across one."""
        only_constant = jnp.arange(2)
        return panel[0] * before + panel[1] * only_constant, before

    def response(inflows: dict[str, Array], trial: Signals) -> Signals:
        inflow = inflows[member.name]
        flowing = (inflow + shift * trial[signal])[: mesh.size].reshape(mesh.shape)
        entered = (of_inflow * flowing[:, None]).sum(2) + of_cohort * inflow[mesh.size :, None]
        at_ends = jnp.stack([matmul(of_start, rule.at_end), matmul(entered, rule.at_end)], 1)
        (kept, added), before = lax.scan(across, jnp.asarray([1.0, 0.0], entered.dtype), at_ends)
        first = added / (1 - kept)  # which a period brings back to itself
        starts = before[:, 0] * first + before[:, 1]
        return {signal: jnp.pad((of_start * starts[:, None] + entered).ravel(), (0, mesh.panels))}

    return response
