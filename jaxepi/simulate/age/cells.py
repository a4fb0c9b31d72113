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

from jaxepi.model.expression import AGE, ONE
from jaxepi.model.system import Ageing
from jaxepi.numerics.panels import gauss, lagrange, times
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.numerics.stay import curves_of
from jaxepi.simulate.age.mesh import age_mesh
from jaxepi.simulate.age.origin import Origin, resting_inflow
from jaxepi.simulate.age.scheme import AgeClass, AgeScheme, Moment, Setting, State
from jaxepi.simulate.history import Channel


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
    return speeds * times(people.T, _operators(len(people))[2])


def upwind(people: Array, speeds: Array, inflow: Array) -> Array:
    """The change in people that ageing makes."""
    moves, entry, _ = (matrix.astype(people.dtype) for matrix in _operators(len(people)))
    entering = jnp.append(inflow, crossing(people, speeds)[:-1])
    return speeds * times(people.T, moves.T).T + entry[:, None] * entering


class Cells(AgeScheme):
    """Cells, and then one pool for everyone older.

    With an `after`, cells would blur the moment of leaving. So people leave by a delay line, times a survival that is
    carried through the cells beside them. The pool then holds the few whom the cells let out early or late.
    """

    def __init__(
        self, ageing: Ageing, origin: Origin, setting: Setting, is_infected: bool, is_scaled: bool, rank: int
    ) -> None:
        super().__init__()
        self.name, self.origin, self.has_end = ageing.compartment, origin, ageing.after is not None
        mesh, scope = setting.resolution.mesh, setting.scope
        found = age_mesh(ageing, origin, scope, setting.horizon, mesh, is_infected)
        widths, end = jnp.diff(found.edges, axis=0), found.edges[-1]
        self.has_width = end > setting.tick
        self.speeds = jnp.where(self.has_width, 1 / (widths + tiny()), 0)
        nodes, weights = (array[:, None].astype(end.dtype) for array in gauss(mesh.nodes))
        self.node_widths = weights * widths
        ages = found.edges[:-1] + nodes * widths + tiny()
        self.cells = AgeClass.at(
            f"{self.name} cells", ages, ageing.formulas, scope, curves=found.curves, is_used=self.has_width
        )
        step_aside = by_precision(1e-9, 1e-5) * (-1 if self.has_end else 1)
        self.pool = AgeClass.at(f"{self.name} pool", end * (1 + step_aside) + tiny(), ageing.formulas, scope)
        if is_infected and not self.has_end:
            self._let_weights_fade(ageing, setting, end)
        self.classes = [self.cells, self.pool]
        self.first_state = {self.cells.key: found.people, self.pool.key: found.beyond}
        self.overdue, self.breakpoints = found.overdue, found.breakpoints
        self.is_valid, self.error = found.is_valid, found.error
        if ageing.after:
            after = scope(ageing.after.amount)
            self.delays[self.name] = setting.delay(jnp.minimum(after, 1 / tiny()), rank)
            self.channels.append(Channel(f"{self.name} inflow", is_scaled))
            self.first_state[f"{self.name} survival"] = found.survival * self.node_widths
            self.shares.append(f"{self.name} survival")
            # What the pool holds is error, and among the infected it must die away faster than an epidemic can.
            self.leak = jnp.where(self.has_width & (after <= end) & is_infected, 6 / (end + tiny()), 0)

    def _let_weights_fade(self, ageing: Ageing, setting: Setting, end: Array) -> None:
        """Old cases stay in the pool for long. A trace of infectivity there would outlast a collapsing epidemic."""
        far = setting.scope.given({AGE: lax.stop_gradient(end + setting.horizon)})
        in_rates = curves_of([flow.amount for flow in ageing.exits])
        for curve in curves_of([integral.args[0] for integral in ageing.integrals]):
            if curve is not ONE and curve not in in_rates:
                near = setting.scope.given({AGE: self.pool.known[AGE]})(curve)
                self.pool.curves[curve] = jnp.where(
                    jnp.abs(far(curve)) < 0.5 * jnp.abs(near), far(curve), near
                )

    def leaving(self, now: Moment) -> Array:
        first, delay = jnp.zeros(()), self.delays[self.name]
        if self.origin.density:
            ages = (jnp.where(now.side < delay, delay - time, delay) for time in (now.time, now.side))
            first = now.setting.scope.at(AGE, *ages)(self.origin.density)
        elif self.origin.resting_hazard:
            first = now.setting.scope(resting_inflow(self.name))
        entered = now.looking_back(self.name, f"{self.name} inflow", now.inflow_if_known(self.name), first)
        survival = jnp.where(self.has_width, crossing(now.state[f"{self.name} survival"], self.speeds)[-1], 1)
        return entered * survival + self.leak * now.state[self.pool.key]

    def ageing_rates(self, now: Moment) -> tuple[State, State]:
        people, inflow = now.state[self.cells.key], now.inflow(self.name)
        passing = crossing(people, self.speeds)[-1]
        if not self.has_end:
            return {self.cells.key: upwind(people, self.speeds, inflow), self.pool.key: passing}, {}
        survival = now.state[f"{self.name} survival"]
        rates = {
            self.cells.key: upwind(people, self.speeds, jnp.where(self.has_width, inflow, 0)),
            self.pool.key: jnp.where(self.has_width, passing, inflow) - now.leaving(self.name),
            f"{self.name} survival": upwind(survival, self.speeds, 1.0 * self.has_width)
            - now.hazard(self.name, self.cells) * survival,
        }
        return rates, {f"{self.name} inflow": inflow}

    def thinned(self, state: State, kept: Callable[[AgeClass], Array]) -> State:
        key = f"{self.name} survival"
        return {key: state[key] * kept(self.cells)} if self.has_end else {}
