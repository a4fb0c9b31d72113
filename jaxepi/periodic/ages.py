"""What becomes of entrants to a compartment, and to those that they reach with their age kept, by age alone."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.resolution import AgeResolution
from jaxepi.age.survival import survival, values_of
from jaxepi.causes import Cause
from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.transport import Transport, Weight, amount_in
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.cycle import LEAST_HAZARD, Holding, gate_of
from jaxepi.status import Status


class Ages:
    """Its numbers are this group's, by the entrant: one for each of `states`."""

    def __init__(
        self,
        holdings: Sequence[Holding],
        equations: Equations,
        scope: Scope,
        hazards: tuple[Array, Array],
        period: Array,
        age_resolution: AgeResolution,
        stretch: float,
    ) -> None:
        """`hazards` are the least and roughly the mean of what else takes people out. For `stretch`, see `survival`."""
        self.holdings = {one.compartment: one for one in holdings}
        least, self.hazard = lax.stop_gradient(hazards)
        scope = scope.given({LEAST_HAZARD: least})
        flows = {flow: amount_in(scope) for one in holdings for flow in one.exits}
        self._family = family = Transport(
            equations,
            scope,
            flows,
            [flow for one in holdings for flow in one.moves],
            {one.compartment: list(one.weights.values()) for one in holdings},
            {one.compartment: self.hazard - least * one.is_split for one in holdings},
        )
        self.states = family.states
        wanted = np.zeros((max(map(len, family.weights.values())), len(holdings)), bool)
        for kind, member in enumerate(self.holdings):
            wanted[[self._slot(member, key) for key in self.curves[member].values()], kind] = True
        self._found = survival(family.chain(age_resolution.splits), wanted, age_resolution, period, stretch)
        self.edges = self._found.edges

    @cached_property
    def curves(self) -> dict[str, dict[Expr, Weight]]:
        """By member, the ports that are integrals over age. An `after` is one too, if people can arrive past it."""

        def can_be_late(flow: Flow) -> bool:
            arrives = any(move.target == flow.source for one in self.holdings.values() for move in one.moves)
            return flow.kind == "after" and arrives and bool(len(self.holdings) > 1 or flow.timing[0].indices)

        return {
            member: one.weights
            | {gate.port: flow for flow in one.exits if can_be_late(flow) and (gate := gate_of(flow))}
            for member, one in self.holdings.items()
        }

    def _slot(self, member: str, key: Weight) -> int:
        return self._family.weights[member].index(key)

    def densities(self, member: str, nodes: np.ndarray) -> Array:
        """Times each of its `curves`: by curve, entrant, panel and node."""
        slots = np.array([self._slot(member, key) for key in self.curves[member].values()])
        return values_of(self.states.of_group(self._found.series[:, :, slots], member), nodes)

    def reaching(self, gate: Flow) -> Array:
        member = str(gate.source)
        return self.states.of_group(self._found.counted[self._slot(member, gate)], member)

    def entering(self, values: Mapping[str, Array]) -> Array:
        """By entrant, of what is given for this group of each member."""
        shape = jnp.shape(values[next(iter(self.holdings))])
        return jnp.moveaxis(self.states.joined(values, shape), -1, 0)

    def status(self) -> SolverStatus:
        status, checks = SolverStatus.ok(), self._family.dose_checks()
        for member, keys in self._family.alarms.items():
            is_unsure, *alarms = self.states.of_group(self._found.alarms, member)[: len(keys)]
            checks += [
                (key, ~alarm) for key, alarm in zip(keys[1:], alarms, strict=True) if isinstance(key, Flow)
            ]
            is_exact = self._found.is_complete & ~is_unsure
            status = status.unless(is_exact, Status.inaccurate, Cause.AGE_INTEGRAL, member)
        for flow, is_sound in checks:
            status = status.unless(is_sound, Status.invalid, Cause.BAD_AGES, str(flow.source))
        return status
