"""A small outbreak over one period: the infected signals z, linearised around the disease-free cycle.

The inflow of each signal's compartment is (V(t) + F(t)/R) z, with V and F from `equations.linear` at every node. Pulses
and the cohorts that they make add terms of the same form at the panels' starts. R0 is the divisor R of new infections
at which z neither grows nor shrinks from one period to the next (Bacaër and Guernaoui 2006, Wang and Zhao 2008).

A *plain* size is that of a compartment without ages. Any other signal has *memory*: it is a matrix applied to the
inflows of a whole period. Without memory the growth comes from `monodromy`, and with it from `power_method`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import strata_of_signal
from jaxepi.equations.linear import Linearisation
from jaxepi.equations.vector import Layout
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics import matrices
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.precision import by_precision, capped_exp, regularisation
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.cycle import Cycle
from jaxepi.periodic.discretisation import FamilyTransfer, PeriodDiscretisation
from jaxepi.periodic.monodromy import log_multiplier
from jaxepi.periodic.panel_algebra import rightmost_eigenvalue
from jaxepi.periodic.power_method import Memory, Multiplier, swept_multiplier
from jaxepi.status import Status

# Cases are followed to so many times the usual cumulative hazard, since old ones count for more in a decline.
_STRETCH = 4
_ROUNDING = 1e-12, 1e-6  # by which F may be negative, relative to its peak, in double and in single precision


class _Coefficients(NamedTuple):
    """Matrices over the variables, by node or by panel. The inflow of a lag is the formula whose past it reads."""

    transitions: Array  # V
    transmissions: Array  # F

    def divided(self, divisor: Array) -> Array:
        return self.transitions + self.transmissions / divisor


class Outbreak:
    """The linear equations of all groups on one mesh. The plain sizes come first among their variables."""

    def __init__(self, discretisation: PeriodDiscretisation, free: Cycle) -> None:
        self._discretisation, self._free, self._mesh = discretisation, free, discretisation.mesh
        self._system = system = discretisation.form.infected
        sizes = [signal for signal in system.unknowns if signal.data in system.plain]
        self._with_memory = [signal for signal in system.unknowns if signal not in sizes]
        self._layout = self._layout_of([*sizes, *self._with_memory])
        self._is_plain = self._layout.where(sizes.__contains__)
        self._is_density = self._layout.where([jump.density for jump in system.equations.jumps].__contains__)

        self._rates = self._linearised(system.equations, free.at_nodes)
        self._jumps = self._linearised(system.impulses, free.at_edges) if self._has_impulses() else None
        self._transfers: dict[str, FamilyTransfer] = {}
        for family in system.families:
            transfer = discretisation.transfer(system, family, free, self._jumps is not None, _STRETCH)
            self._transfers |= {member.name: transfer for member in family}
        self._most_entrants = max((transfer.entrants for transfer in self._transfers.values()), default=1)
        self.has_memory = bool(self._with_memory)
        self._memory = self._memory_at(None) if self.has_memory else None

    def _layout_of(self, signals: list[Expr]) -> Layout[Expr]:
        equations = self._system.equations
        strata = {
            one: equations.strata if one.op == "lag" else strata_of_signal(one, equations) for one in signals
        }
        return Layout(strata, equations)

    def _has_impulses(self) -> bool:
        """Whether cases arrive or leave at an instant. Pulses that only thin a density are a part of its transfer."""
        system, equations = self._system, self._system.equations
        if any(flux.source in system.plain for flux in system.impulses.flows):
            return True
        if any(
            pulse.target in system.members and not equations.carries_age(pulse) for pulse in equations.pulses
        ):
            return True
        infects_at_age = any(jump in equations.infections for jump in equations.jumps)
        return infects_at_age and bool(self._discretisation.form.uninfected.equations.pulses)

    def _linearised(
        self, equations: Equations, along: Callable[[Callable[[Scope], Any]], Any]
    ) -> _Coefficients:
        """The flows of these equations, at the nodes or at the edges that `along` maps a function over."""
        layout, zero = self._layout, jnp.zeros(len(self._layout))
        linearisation = Linearisation(equations, layout, equations.continuous, self._system.plain)
        is_continuous = equations is self._system.equations

        def coefficients(scope: Scope) -> _Coefficients:
            jacobian = linearisation.jacobian(scope, zero)
            transitions, transmissions = {}, {}
            for signal in layout.strata:
                if signal.op == "lag":
                    transitions[signal] = jacobian.lags[signal] if is_continuous else zero
                    transmissions[signal] = zero
                else:
                    transitions[signal] = jacobian.transitions[signal.data]
                    transmissions[signal] = jacobian.transmissions[signal.data]
            return _Coefficients(layout.stacked(transitions), layout.stacked(transmissions))

        return along(coefficients)  # type: ignore[no-any-return]

    def _padded(self, by_entrant: Array) -> Array:
        """To as many entrants as the largest family has."""
        missing = self._most_entrants - len(by_entrant)
        return jnp.pad(by_entrant, [(0, missing)] + [(0, 0)] * (by_entrant.ndim - 1))

    def _entrants(self) -> Array | np.ndarray:
        """See `Memory`. All signals of a compartment have the same inflow, so any of them can stand for it."""
        layout = self._layout
        if self._most_entrants == 1:
            return np.arange(len(layout))[:, None]
        places = layout.own(jnp.arange(len(layout), dtype=float), self._discretisation.scope)
        of_member = {signal.data: place for signal, place in places.items()}
        found = {}
        for signal, place in places.items():
            transfer = self._transfers.get(signal.data)
            found[signal] = self._padded(transfer.by_entrant(of_member) if transfer else place[None])
        return layout.stacked(found).astype(jnp.int32)

    def _memory_at(self, growth: Array | None) -> Memory:
        """For the periodic factor of an outbreak that grows at this rate, if one is given."""
        mesh = self._mesh
        cohorts = 0 if self._jumps is None else mesh.panels
        found: dict[Expr, Array] = {}
        for transfer in dict.fromkeys(self._transfers.values()):
            for signal, matrix in transfer.matrices(self._free, growth).items():
                found[signal] = matrix[:, : mesh.size + cohorts, : mesh.size + cohorts]
        for lag in (signal for signal in self._with_memory if signal.op == "lag"):
            delay = self._discretisation.delays[lag.args[1]]
            delayed = mesh.interpolation(mesh.phases - delay)
            if growth is not None:
                delayed *= capped_exp(-growth * delay)
            found[lag] = jnp.pad(delayed, (0, cohorts))[None]
        padded = {signal: self._padded(found[signal]) for signal in self._with_memory}
        return Memory(self._layout_of(self._with_memory).stacked(padded), self._entrants(), self._is_density)

    def multiplier(self, divisor: Array, growth: Array | None = None) -> Multiplier:
        """With new infections over the `divisor`. Where there is memory, it may be relative to a `growth` rate."""
        mesh = self._mesh
        rates = self._rates.divided(divisor)
        rates = rates.reshape(*mesh.shape, *rates.shape[1:])
        jumps = None if self._jumps is None else self._jumps.divided(divisor)
        if self._memory is None:
            return Multiplier(log_multiplier(mesh, rates, jumps), jnp.asarray(True))
        if growth is None:
            return swept_multiplier(mesh, rates, jumps, self._memory)
        rates -= growth * jnp.diag(jnp.asarray(self._is_plain, float))
        return swept_multiplier(mesh, rates, jumps, self._memory_at(growth))

    def mean_r0(self) -> Array:
        """R0 with the mean coefficients: a first guess, which is 0 only if no case leads to another."""
        mesh, memory = self._mesh, self._memory
        transitions, transmissions = map(mesh.mean, self._rates)
        if self._jumps is not None:  # the mean of a density at an age counts its cohorts already
            as_rates = [jnp.where(self._is_density, 0, jumps.sum(0)) / mesh.period for jumps in self._jumps]
            transitions, transmissions = transitions + as_rates[0], transmissions + as_rates[1]
        if memory is not None:
            # For each unit of a constant inflow, the mean of each variable.
            stays = mesh.mean(jnp.moveaxis(memory.matrices[:, :, : mesh.size, : mesh.size].sum(3), 2, 0))
            weighed = partial(memory.weighed, memory.with_plain(jnp.ones(self._is_plain.sum()), stays))
            transitions, transmissions = weighed(transitions), weighed(transmissions)
        # At rest a plain size has 0 = (V + F) z, and any other z = (V + F) z.
        diagonal = jnp.diag(jnp.where(self._is_plain, regularisation(), 1))
        return rightmost_eigenvalue(jnp.abs(matmul(matrices.inverse(diagonal - transitions), transmissions)))

    def has_infections(self) -> Array:
        """Whether F is anywhere above 0."""
        is_flowing = self._rates.transmissions.max() != 0
        return is_flowing if self._jumps is None else is_flowing | (self._jumps.transmissions.max() != 0)

    def turnover(self) -> Array:
        """The period over the longest stay in a plain compartment: the scale of a multiplier's logarithm.

        If that is tiny, the period is too short for any growth to show above rounding.
        """
        if not self._is_plain.any():
            return jnp.ones(())
        hazards = jnp.diagonal(self._mesh.mean(self._rates.transitions))[: self._is_plain.sum()]
        return lax.stop_gradient(jnp.abs(hazards).min() * self._mesh.period)

    def status(self) -> SolverStatus:
        """Whether the coefficients are finite, no infection is negative, and the ages are resolved."""
        status = SolverStatus.ok()
        for transitions, transmissions in filter(None, (self._rates, self._jumps)):
            rounding = by_precision(*_ROUNDING) * jnp.abs(transmissions).max(0)
            is_finite = jnp.isfinite(transmissions.sum() + transitions.sum())
            is_valid = jnp.all(transmissions >= -rounding) & is_finite
            status = status.unless(is_valid, Status.invalid, Cause.BAD_FLOW, "a rate of infection")
        for transfer in dict.fromkeys(self._transfers.values()):
            status = status.worst(transfer.status)
        return status
