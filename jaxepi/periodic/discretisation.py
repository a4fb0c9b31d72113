"""One point of a periodic model on one mesh over the period: its delays and the times of its pulses in numbers.

A function of time is held by its values at the mesh's nodes. A flow of people may also have a *cohort* for each panel:
those who move all at once as that panel starts. Every pulse acts at such a start.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from jaxepi.causes import Cause
from jaxepi.equations.form import Compartment
from jaxepi.equations.impulses import is_due
from jaxepi.equations.separation import separated
from jaxepi.equations.subsystems import Subsystem
from jaxepi.model import algebra
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.characteristics import CharacteristicTransfer
from jaxepi.periodic.convolution import Convolution
from jaxepi.periodic.cycle import Cycle
from jaxepi.periodic.family import PeriodicFamily
from jaxepi.periodic.form import PeriodicForm
from jaxepi.periodic.mesh import Mesh
from jaxepi.periodic.meshing import Breakpoints, Mesher
from jaxepi.periodic.resolution import MeshResolution
from jaxepi.status import Status

FamilyTransfer = Convolution | CharacteristicTransfer

# How far errors may take a share outside [0, 1], and a rate below 0 relative to its peak.
_SHARE_SLACK, _RATE_SLACK = 1e-6, 1e-12


class PeriodDiscretisation:
    """What the disease-free state and the outbreak share on one mesh."""

    def __init__(
        self,
        form: PeriodicForm,
        mesher: Mesher,
        breakpoints: Breakpoints,
        scope: Scope,
        resolution: MeshResolution,
    ) -> None:
        self.form, self.scope, self._resolution = form, scope, resolution
        self.mesh = mesh = Mesh(mesher.edges(breakpoints, scope, resolution), resolution.nodes)
        self.delays = mesher.delays(scope, mesh.period)
        self._lead = mesher.lead(mesh.period)
        self._is_due = {}  # for each pulse, by panel: 1 if it acts at that panel's start, and else 0
        for pulse in form.equations.pulses:
            phases = breakpoints.pulses[pulse.entry]
            is_at_start = mesh.is_nearest(jnp.nan_to_num(phases, posinf=0)) & (phases < jnp.inf)
            self._is_due[is_due(pulse)] = is_at_start.any(1).astype(phases.dtype)

    def cycle(self, signals: Mapping[Expr, Array]) -> Cycle:
        """The state over one period, with these signals, their lags, and 0 for all others.

        Each signal is a constant, or its values at the nodes and then its cohorts.
        """
        mesh = self.mesh
        given = dict.fromkeys(self.form.signals, jnp.zeros(())) | dict(signals)
        at_nodes = {
            signal: values[: mesh.size] if jnp.ndim(values) else jnp.broadcast_to(values, mesh.size)
            for signal, values in given.items()
        }
        cohorts = {jump.density: jnp.zeros(mesh.panels) for jump in self.form.equations.jumps}
        cohorts |= {one: given[one][mesh.size :] for one in cohorts if jnp.ndim(given.get(one, 0))}
        cycle = Cycle(mesh, self.scope, at_nodes, self._is_due | cohorts)
        for lag in self.form.lags:
            value, delay = lag.args
            cycle.signals[lag] = mesh.interpolated(cycle(value), mesh.phases - self.delays[delay])
        return cycle

    def transfer(
        self,
        system: Subsystem,
        family: tuple[Compartment, ...],
        cycle: Cycle,
        has_cohorts: bool,
        stretch: float = 1,
    ) -> FamilyTransfer:
        """From a family's inflows to its signals.

        It is a convolution if the transport separates into age and time, and else follows the characteristics. For
        `has_cohorts` and `stretch`, see `Convolution`.
        """
        ages = self._resolution.ages
        if separation := separated(family):
            return Convolution(separation, system, cycle, self.delays, ages, stretch, has_cohorts)
        return CharacteristicTransfer(
            PeriodicFamily(family, system), cycle, self.delays, self._lead, ages.depth
        )

    def status(self, cycle: Cycle) -> SolverStatus:
        """Whether the amounts that change along the disease-free cycle are valid all through it."""
        status, equations = SolverStatus.ok(), self.form.equations

        def emptied(amount: Expr) -> Expr:
            return algebra.without(amount, equations.infected)

        for pulse in (pulse.with_amounts(emptied) for pulse in equations.pulses):
            if pulse.amount.is_dynamic and not pulse.amount.has_age:
                spared = cycle.spared_by([pulse])
                is_valid = jnp.all((spared >= -_SHARE_SLACK) & (spared <= 1 + _SHARE_SLACK))
                what = f"the `fraction` of {pulse.place}"
                status = status.unless(is_valid, Status.invalid, Cause.OUT_OF_RANGE, what)
        for flow in equations.continuous:
            amount = emptied(flow.amount)
            # Births that read the population may be net of deaths, and so negative.
            if amount.has_time and not amount.has_age and (flow.source or not amount.has_state):
                values = cycle(amount)
                is_valid = values.min() >= -_RATE_SLACK * values.max()
                status = status.unless(is_valid, Status.invalid, Cause.BAD_FLOW, flow.place)
        return status
