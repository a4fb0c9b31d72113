"""A compartment whose rates vary smoothly with age: the upwind discontinuous Galerkin method.

In each cell the density is a polynomial, held as the numbers of people at Gauss nodes. People cross an edge at the
density on its younger side, so none are lost, and the error falls with the cell width to the power 2*nodes - 1.
"""

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxepi.age.stay import curves_of
from jaxepi.equations.form import Compartment
from jaxepi.model.expression import AGE, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import gauss, lagrange
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.simulation.age.mesh import AgeMesh, age_mesh
from jaxepi.simulation.age.nodes import Basis, Nodes
from jaxepi.simulation.age.origin import Origin, resting_inflow
from jaxepi.simulation.age.scheme import AgeClass, AgeScheme, Moment
from jaxepi.simulation.history import Channel
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.setting import Setting


@cache
def _operators(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a cell of width 1: how people move between nodes, where entrants go, and the density at its end."""
    nodes, weights = gauss(count)
    basis = lagrange(nodes)
    at_start, at_end = legendre.legval(-1, basis), legendre.legval(1, basis)
    slopes = 2 * legendre.legval(2 * nodes - 1, legendre.legder(basis))
    return slopes - np.outer(at_end, at_end / weights), at_start, at_end / weights


def crossing(people: Array, speeds: Array) -> Array:
    """People who pass the end of each cell in a unit of time. `people` is by node and cell; `speeds` is 1/width."""
    return speeds * matmul(people.T, _operators(len(people))[2])


def upwind(people: Array, speeds: Array, entering: Array) -> Array:
    """The change in people that ageing makes, when so many enter each cell in a unit of time."""
    moves, entry, _ = (matrix.astype(people.dtype) for matrix in _operators(len(people)))
    return speeds * matmul(people.T, moves.T).T + entry[:, None] * entering


def fading(scope: Scope, curve: Expr, age: Array, horizon: Array) -> Array:
    """The fastest exponential decay from an age that stays above a curve for the horizon."""
    later = horizon * (4.0 ** -np.arange(10)).astype(age.dtype)
    first, values = (jnp.abs(scope.given({AGE: age + step})(curve)) for step in (0, later))
    slopes = jnp.where(values > tiny() ** 2, jnp.log(first / values) / later, jnp.inf)
    return lax.stop_gradient(jnp.maximum(slopes.min(), 0))


class Cells(AgeScheme):
    """Cells, and then one pool for everyone older.

    With an `after`, cells would blur the moment of leaving. So people leave by a delay line, times a survival that is
    carried through the cells beside them. The pool then holds the few whom the cells let out early or late.
    """

    def __init__(
        self,
        ageing: Compartment,
        origin: Origin,
        setting: Setting,
        is_infected: bool,
        is_scaled: bool,
        rank: int,
        mesh: AgeMesh | None = None,
    ) -> None:
        super().__init__()
        self.name, self.origin, self.has_end = ageing.name, origin, ageing.after is not None
        self.mesh = mesh = mesh or age_mesh(ageing, origin, setting, is_infected)
        scope, count = setting.scope, setting.resolution.mesh.nodes
        widths, end = jnp.diff(mesh.edges, axis=0), mesh.edges[-1]
        self.has_width = end > setting.event_tolerance
        self.speeds = jnp.where(self.has_width, 1 / (widths + tiny()), 0)
        self.fastest = lax.stop_gradient(count * self.speeds.max())  # a rate that shortens no time step
        basis = Basis(ageing, origin, mesh, count)
        start, self.kept = basis.start(), basis.kept
        self.cells = Nodes.at(
            f"{self.name} cells",
            mesh.edges[:-1] + gauss(count)[0][:, None].astype(end.dtype) * widths + tiny(),
            ageing.formulas,
            scope,
            is_used=self.has_width,
            curves=basis.curves,
            shares=basis.shares,
            weights=basis.weights,
            fixed_hazard=basis.fixed_hazard,
            changing=basis.changing,
        )
        pool_age = end * (1 + by_precision(1e-9, 1e-5) * (-1 if self.has_end else 1)) + tiny()
        self.pool = AgeClass.at(f"{self.name} pool", pool_age, ageing.formulas, scope)
        self.old_rates = self._slowed(basis.steep_rates, scope.given({AGE: pool_age}))
        self.pool.known |= self.old_rates
        self.rippling = {
            integral: jnp.all(self.cells.known[weight] >= 0)
            for integral in ageing.integrals
            if (weight := integral.args[0]) in self.cells.known
        }
        self.tails: dict[str, Array] = {}  # with the rate at which each fades
        self.classes = [self.cells, self.pool]
        if is_infected and not self.has_end:
            self._add_tails(ageing, setting, pool_age)
        self.first_state = {self.cells.key: start.state} | dict.fromkeys(
            (self.pool.key, *self.tails), start.beyond
        )
        self.overdue, self.survival, self.breakpoints = start.overdue, start.survival, mesh.breakpoints
        self.is_valid, self.error = mesh.is_valid, mesh.error
        if ageing.after:
            after = scope(ageing.after.age)
            self.delays[self.name] = setting.delay(jnp.minimum(after, 1 / tiny()), rank)
            self.channels.append(Channel(f"{self.name} inflow", is_scaled))
            self.first_state[f"{self.name} survival"] = start.survival
            self.shares.append(f"{self.name} survival")
            # What the pool holds is error, and among the infected it must die away faster than an epidemic can.
            self.leak = jnp.where(self.has_width & (after <= end) & is_infected, 6 / (end + tiny()), 0)

    def _slowed(self, rates: dict[Expr, Expr], old: Scope) -> dict[Expr, Array]:
        """Steep curves for those past the last cell. If they are next to none, they must not set the time step."""
        hazard = sum((old(factor) * old(curve) for curve, factor in rates.items()), jnp.zeros(()))
        is_slowed = self.mesh.is_emptied & (hazard > self.fastest)
        share = jnp.where(is_slowed, self.fastest / jnp.where(is_slowed, hazard, 1), 1)
        self.slowed_from = jnp.where(is_slowed, self.mesh.edges[-1], jnp.inf)
        return {curve: share * old(curve) for curve in rates}

    def _add_tails(self, ageing: Compartment, setting: Setting, age: Array) -> None:
        """Old cases stay in the pool for long, and a trace of infectivity there would outlast a collapsing epidemic.

        So each weight counts them in a state of its own, which fades as the weight does. It errs towards infection,
        by less where the cells reach further, so a trough that depends on it shows in the error estimate.
        """
        in_rates = curves_of([flow.amount for flow in ageing.exits])
        weights = [node.args[0] for node in ageing.integrals if not node.args[0].is_dynamic]
        weights = [curve for curve in weights if curve not in in_rates]
        zero = jnp.zeros(())
        self.pool.curves = dict.fromkeys(weights, zero)
        for index, curve in enumerate(weights):
            own = {curve: self.pool.known[curve]}
            tail = Nodes(
                f"{self.name} tail {index}", self.pool.known, self.pool.curves | own, shares=zero, weights=own
            )
            self.tails[tail.key] = jnp.minimum(
                fading(setting.scope, curve, age, setting.horizon), self.fastest
            )
            self.classes.append(tail)
        self.infectious = [self.cells.key, *self.tails]

    def stand_ins(self, scope: Scope) -> dict[Expr, Array]:
        onset = self.mesh.onset
        if not (onset.finite and scope.side):
            return {}
        side = Scope(scope.side.known | onset.inputs)
        scope = Scope(scope.known | onset.inputs, side=side)
        values = {curve: scope(onset.finite[curve]) for curve in self.cells.curves if curve in onset.finite}
        is_old = side(AGE) > self.slowed_from
        return values | {
            curve: jnp.where(is_old, old, values[curve]) for curve, old in self.old_rates.items()
        }

    def _crossing(self, state: Array) -> Array:
        """Out of each cell, and into the next."""
        return crossing(state, self.speeds if self.kept is None else self.speeds * self.kept)

    def _aged(self, state: Array, inflow: Array) -> Array:
        return upwind(state, self.speeds, jnp.append(inflow, self._crossing(state)[:-1]))

    def leaving(self, now: Moment) -> Array:
        first, delay = jnp.zeros(()), self.delays[self.name]
        if self.origin.density:
            ages = (jnp.where(now.side < delay, delay - time, delay) for time in (now.time, now.side))
            first = now.setting.scope.at(AGE, *ages)(self.origin.density)
        elif self.origin.resting_hazard:
            first = now.setting.scope(resting_inflow(self.name))
        entered = now.looking_back(self.name, f"{self.name} inflow", now.inflow_if_known(self.name), first)
        survival = jnp.where(self.has_width, self._crossing(now.state[f"{self.name} survival"])[-1], 1)
        return entered * survival + self.leak * now.state[self.pool.key]

    def ageing_rates(self, now: Moment) -> tuple[State, State]:
        people, inflow = now.state[self.cells.key], now.inflow(self.name)
        passing = self._crossing(people)[-1]
        if not self.has_end:
            rates = {key: passing - rate * now.state[key] for key, rate in self.tails.items()}
            return rates | {
                self.cells.key: self._aged(people, inflow),
                self.pool.key: passing,
            }, {}
        survival = now.state[f"{self.name} survival"]
        rates = {
            self.cells.key: self._aged(people, jnp.where(self.has_width, inflow, 0)),
            self.pool.key: jnp.where(self.has_width, passing, inflow) - now.leaving(self.name),
            f"{self.name} survival": self._aged(survival, 1.0 * self.has_width)
            - now.hazard(self.name, self.cells) * survival,
        }
        return rates, {f"{self.name} inflow": inflow}

    def thinned(self, state: State, kept: Callable[[AgeClass], Array]) -> State:
        key = f"{self.name} survival"
        return {key: state[key] * kept(self.cells)} if self.has_end else {}
