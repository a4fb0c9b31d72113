"""A small outbreak over one period: the infected ports z, linearised around the disease-free cycle.

What feeds the ports is (moves(t) + cases(t)/divisor) z. A pool changes at that rate, and any other port is a matrix
of `memory` applied to it. On each panel these equations are solved together. R0 is the divisor at which z neither
grows nor shrinks from period to period (Bacaer and Guernaoui 2006).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.equations.flows import Flow
from jaxepi.equations.groups import arriving
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics import matrices
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.precision import by_precision, regularisation, tiny
from jaxepi.numerics.spectrum import spectral_radius
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.mesh import Course
from jaxepi.periodic.ports import Ports
from jaxepi.periodic.schedule import Schedule
from jaxepi.status import Status

_STRETCH = 4  # times the usual ages are followed, as old cases count for more in a decline
_FASTEST = 6.0  # the growth across one panel, as a logarithm, past which a sweep means nothing
_MOST_SWEEPS = 3000
_VAST = 600.0  # stands for the logarithm of a growth that cannot be followed


class Gain(NamedTuple):
    """Its logarithm has the sign of the growth over a period. Without memory, it is that growth."""

    logarithm: Array
    is_settled: Array


def _product(left: Array, right: Array) -> Array:
    if left.shape[-1] <= 4:
        return (left[..., None] * right[..., None, :, :]).sum(-2)
    return jnp.matmul(left, right, precision="highest")


def _perron(matrix: Array) -> Array:
    """The rightmost eigenvalue, of a matrix that has no negative entry, or of any up to 2 by 2 but off the diagonal."""
    if len(matrix) != 2:
        return spectral_radius(matrix)
    (a, b), (c, d) = matrix
    square = (a - d) ** 2 + 4 * b * c
    return (a + d + jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)) / 2


def _frozen_growth(rates: Array) -> Array:
    """Roughly the growth rate if the rates stayed as they are: a mean of the eigenvalues that favours the rightmost."""
    if len(rates) <= 2:
        return _perron(rates)
    power = rates + (1.1 * jnp.abs(jnp.diag(rates)).max() + tiny()) * jnp.eye(len(rates))

    def squared(_: int, power: Array) -> Array:
        power /= jnp.sqrt(jnp.abs((power * power.T).sum()))
        return _product(power, power)

    power = lax.fori_loop(0, 6, squared, power)
    return jnp.nan_to_num((rates * power.T).sum() / jnp.trace(power))


def _reduced(matrix: Array, sources: Array, readings: Array, block: int) -> Array:
    """readings @ inverse(matrix) @ sources. The unknowns come in the order of time, so no pivots are needed."""
    blank = jnp.zeros((len(readings), sources.shape[1]), matrix.dtype)
    table = jnp.block([[matrix, sources], [-readings, blank]])
    for _ in range(len(matrix) // block):
        row = table[:block, block:]
        row = row / table[0, 0] if block == 1 else _product(matrices.inverse(table[:block, :block]), row)
        table = table[block:, block:] - _product(table[block:, :block], row)
    return table


class Outbreak:
    def __init__(self, schedule: Schedule, free: Course) -> None:
        self.schedule, self.free, self.mesh, self.cycle = schedule, free, schedule.mesh, schedule.cycle
        cycle = self.cycle
        self.pools = [port for one in cycle.carrying if not one.is_aged for port in one.ports]
        self.others = [port for port in cycle.carriers if port not in self.pools]
        self.ports = Ports((*self.pools, *self.others), cycle.equations, schedule.scope)
        self.count, self.pooled = len(self.ports), sum(self.ports.counts[: len(self.pools)])
        self.moves, self.cases = free.each(lambda now: jax.jacfwd(self._feeding)(jnp.zeros(self.count), now))
        self.jumps = self._jumps()
        self.ages = schedule.ages(cycle.carrying, free, _STRETCH)
        self.entrants = max((len(ages.states) for ages in self.ages.values()), default=1)
        self.feeders = self._feeders()
        self.memory = self.memory_at(jnp.zeros(()))

    def _feeding(self, trial: Array, now: Scope) -> tuple[Array, Array]:
        """What feeds each port: by moves among the infected, and by new cases."""
        now, equations = now.given(self.ports.own(trial)), self.cycle.equations
        flows = [flow for flow in self.cycle.infected_flows if flow.kind != "fraction"]
        moves, cases = (dict.fromkeys(self.ports.strata, jnp.zeros(())) for _ in range(2))

        def leaving(flow: Flow, amount: Expr) -> Array:
            return now(flow.outflow(amount))

        for port in self.ports.strata:
            if port.op == "lag":
                moves[port] += now(port.args[0])
                continue
            for flow in flows:
                if flow.target == port.data and not equations.carries_age(flow):
                    fed = cases if flow in equations.infections else moves
                    fed[port] += arriving(flow, partial(leaving, flow), now)
                if flow.source == port.data and port in self.pools:
                    moves[port] -= leaving(flow, flow.amount)
        return self.ports.stacked(moves), self.ports.stacked(cases)

    def _jumps(self) -> Array | None:
        """By panel, the matrix that pulses add to the pools as it starts."""
        pools = {port.data: port for port in self.pools}
        pulses = [flow for one in self.cycle.carrying if not one.is_aged for flow in one.pulses]
        if not pulses:
            return None
        ports = Ports(self.pools, self.cycle.equations, self.schedule.scope)

        def changes(trial: Array) -> Array:
            sizes, found = ports.own(trial), dict.fromkeys(self.pools, jnp.zeros(self.mesh.shape[0]))
            for flow in pulses:

                def leaving(amount: Expr, flow: Flow = flow) -> Array:
                    return sizes[pools[flow.source]] * self.schedule.taken(flow, amount, self.free)

                found[pools[flow.source]] -= leaving(flow.amount)
                if flow.target in pools:
                    found[pools[flow.target]] += arriving(flow, leaving, self.schedule.scope)
            return ports.stacked(found).T

        return jax.jacfwd(changes)(jnp.zeros(self.pooled))  # type: ignore[no-any-return]

    def _padded(self, values: Array) -> Array:
        """To as many entrants as the largest family has."""
        return jnp.pad(values, [(0, self.entrants - len(values))] + [(0, 0)] * (values.ndim - 1))

    def _feeders(self) -> Array | np.ndarray:
        """By port and entrant, the port whose feeding it remembers. Unless people keep their age, that is its own."""
        if self.entrants == 1:
            return np.arange(self.count)[:, None]
        places = self.ports.own(jnp.arange(self.count, dtype=float))
        first = {port.data: place for port, place in places.items() if port.op != "lag"}
        found = {
            port: self.ages[port.data].entering(first)
            if port.op != "lag" and port in self.others
            else place[None]
            for port, place in places.items()
        }
        return self.ports.stacked({port: self._padded(one) for port, one in found.items()}).astype(jnp.int32)

    def memory_at(self, growth: Array) -> Array | None:
        """By port that is no pool and by entrant, the matrix that gives the port, if cases have this `growth`."""
        if not self.others:
            return None
        mesh, found = self.mesh, dict[Expr, Array]()
        for member, ages in self.ages.items():
            stay = self.schedule.stay(ages, member, self.free, growth)
            found |= {port: matrix[:, : mesh.size, : mesh.size] for port, matrix in stay.matrices.items()}
        for lag in (port for port in self.others if port.op == "lag"):
            delay = self.schedule.delay(lag.args[1])
            discount = jnp.exp(jnp.minimum(-growth * delay, by_precision(300, 35)))
            found[lag] = discount * mesh.reading(mesh.places - delay)[None]
        padded = {port: self._padded(found[port]) for port in self.others}
        return Ports(self.others, self.cycle.equations, self.schedule.scope).stacked(padded)

    def _with_pools(self, pools: Array, others: Array) -> Array:
        """Both by port first, and the `others` by entrant next."""
        return jnp.concatenate([jax.vmap(self._padded)(pools[:, None]), others])

    def _fed(self, weights: Array, rates: Array) -> Array:
        """The rates at which the ports grow from each other, if each is so many times what feeds each entrant."""
        return (weights[..., None] * rates[self.feeders]).sum(1)

    def status(self) -> SolverStatus:
        slack = by_precision(1e-12, 1e-6) * jnp.abs(self.cases).max(0)
        is_sound = jnp.all(self.cases >= -slack) & jnp.isfinite(self.cases.sum() + self.moves.sum())
        status = SolverStatus.ok().unless(is_sound, Status.invalid, Cause.BAD_FLOW, "a rate of infection")
        for ages in dict.fromkeys(self.ages.values()):
            status = status.worst(ages.status())
        return status

    def turnover(self) -> Array:
        """The scale of a gain's logarithm. If that is tiny, the period is too short for rounding to show a change."""
        rates = -jnp.diagonal(self.mesh.mean(self.moves))[: self.pooled]
        return lax.stop_gradient(jnp.abs(rates).min() * self.mesh.period) if self.pooled else jnp.ones(())

    def mean_r0(self) -> Array:
        """R0 under the mean rates."""
        moves, cases, weights = (
            self.mesh.mean(self.moves),
            self.mesh.mean(self.cases),
            jnp.ones((self.pooled, 1)),
        )
        if self.jumps is not None:
            moves = moves.at[: self.pooled, : self.pooled].add(self.jumps.sum(0) / self.mesh.period)
        if self.memory is not None:
            weights = self._with_pools(weights[:, 0], self.mesh.mean(jnp.moveaxis(self.memory.sum(3), 2, 0)))
        own = jnp.where(np.arange(self.count) < self.pooled, regularisation(), 1)
        staying = matrices.inverse(jnp.diag(own) - self._fed(weights, moves))
        return _perron(jnp.abs(_product(staying, self._fed(weights, cases))))

    def gain(self, divisor: Array, growth: Array | None = None) -> Gain:
        """With new cases over the `divisor`. Where there is memory, it may be taken relative to a `growth` rate."""
        rates = (self.moves + self.cases / divisor).reshape(*self.mesh.shape, self.count, self.count)
        if self.memory is None:
            return Gain(self._monodromy(rates), jnp.asarray(True))
        if growth is None:
            return self._swept(rates, self.memory)
        is_pool = jnp.asarray(np.arange(self.count) < self.pooled, float)
        memory = self.memory_at(growth)
        assert memory is not None
        return self._swept(rates - growth * jnp.diag(is_pool), memory)

    def _within(self, kernels: Array, rates: Array, sources: Array, readings: Array) -> Array:
        """Solves z = kernels(rates z) + sources on a panel. `kernels` are by port and entrant, the rest by node."""
        size = len(rates) * self.count
        coupling = (jnp.moveaxis(kernels, 2, 0)[..., None] * jnp.moveaxis(rates, 0, 1)[self.feeders]).sum(2)
        block = 1 if size <= 21 and self.memory is None else self.count
        return _reduced(jnp.eye(size) - coupling.reshape(size, size), sources, readings, block)

    def _monodromy(self, rates: Array) -> Array:
        """The logarithm of the spectral radius of the map over a period.

        Cases may change by hundreds of orders of magnitude within it. So their frozen growth is taken out of the
        equations, and integrated on its own.
        """
        mesh, rule, identity = self.mesh, self.mesh.rule, np.eye(self.count)
        sources = jnp.asarray(np.tile(identity, (mesh.shape[1], 1)))
        readings = jnp.asarray(np.kron(rule.at_end, identity))

        def across(state: tuple[Array, Array], panel: tuple) -> tuple[tuple[Array, Array], None]:
            (matrix, logarithm), (width, rates, jump) = state, panel
            growth = jax.vmap(_frozen_growth)(lax.stop_gradient(rates))
            kernels = jnp.broadcast_to(
                width * jnp.asarray(rule.stepping), (self.count, 1, *rule.stepping.shape)
            )
            step = self._within(
                kernels, rates - growth[:, None, None] * jnp.asarray(identity), sources, readings
            )
            matrix = _product(step, matrix if jump is None else matrix + _product(jump, matrix))
            norm = jnp.abs(lax.stop_gradient(matrix)).max() + tiny()
            return (matrix / norm, logarithm + jnp.log(norm) + width * matmul(growth, rule.weights)), None

        first = jnp.eye(self.count), jnp.zeros(())
        (matrix, logarithm), _ = lax.scan(across, first, (mesh.widths, rates, self.jumps))
        return logarithm + jnp.log(jnp.abs(_perron(matrix)) + tiny())  # type: ignore[no-any-return]

    def _swept(self, rates: Array, memory: Array) -> Gain:
        """The power method. Each sweep goes through the panels in turn, and reads what is newest of the others."""
        mesh, rule, pooled, (panels, nodes) = self.mesh, self.mesh.rule, self.pooled, self.mesh.shape
        rows = jnp.moveaxis(memory.reshape(-1, self.entrants, panels, nodes, panels, nodes), 2, 0)
        is_own = np.eye(panels, dtype=bool)[:, None, None, None, :, None]
        own, rows = jnp.where(is_own, rows, 0).sum(4), jnp.where(is_own, 0, rows)
        stepping = mesh.widths[:, None, None, None] * jnp.asarray(np.tile(rule.stepping, (pooled, 1, 1)))
        identity = jnp.eye(nodes * self.count)
        inverses = jax.vmap(partial(self._within, sources=identity, readings=identity))(
            jax.vmap(self._with_pools)(stepping, own), rates
        )

        def across(state: tuple[Array, Array], panel: tuple) -> tuple[tuple[Array, Array], None]:
            (sizes, feeding), (index, row, inverse, rates, jump) = state, panel
            sizes = sizes if jump is None else sizes + (jump * sizes).sum(1)
            earlier = (row * feeding[self.feeders[pooled:] - pooled][:, :, None]).sum((1, 3, 4))
            sources = jnp.concatenate([jnp.broadcast_to(sizes[:, None], (pooled, nodes)), earlier]).T
            ports = jnp.matmul(inverse, sources.ravel(), precision="highest").reshape(nodes, -1)
            fed = (rates[:, pooled:] * ports[:, None]).sum(2).T
            return (matmul(ports[:, :pooled].T, rule.at_end), feeding.at[:, index].set(fed)), None

        def sweep(state: tuple) -> tuple:
            count, last, _, _ = state
            found = lax.scan(across, last, (np.arange(panels), rows, inverses, rates, self.jumps))[0]
            norm = (
                jnp.abs(found[0]).sum() + (jnp.abs(found[1]) * lax.stop_gradient(mesh.widths)[:, None]).sum()
            )
            found = jax.tree.map(lambda part: part / (norm + tiny()), found)
            return count + 1, found, jnp.log(norm + tiny()), _change(found, last)

        def goes_on(state: tuple) -> Array:
            is_moving = is_followed & (state[0] < _MOST_SWEEPS) & (state[3] > by_precision(1e-11, 1e-5))
            return (state[0] < 4) | is_moving

        is_followed = self._is_followed(lax.stop_gradient(rates), lax.stop_gradient(own))
        # An even start could be an eigenvector, and would settle before the derivatives do.
        uneven = 1.5 + np.sin(np.arange(self.count * mesh.size)).reshape(self.count, panels, nodes)
        first = (
            jnp.asarray(uneven[:pooled, 0, 0]),
            jnp.asarray(uneven[pooled:]) / lax.stop_gradient(mesh.period),
        )
        _, _, logarithm, change = lax.while_loop(goes_on, sweep, (0, first, jnp.zeros(()), jnp.ones(())))
        is_followed &= ~jnp.isnan(logarithm)
        return Gain(
            jnp.where(is_followed, logarithm, _VAST), is_followed & (change <= by_precision(1e-11, 1e-5))
        )

    def _is_followed(self, rates: Array, own: Array) -> Array:
        """Whether in every panel the outbreak would shrink, if it were discounted at the fastest rate allowed."""
        nodes, weights = self.mesh.rule.nodes, self.mesh.rule.weights
        discount = weights[:, None] * np.exp(-_FASTEST * np.maximum(nodes[:, None] - nodes, 0))
        pools = jnp.outer(lax.stop_gradient(self.mesh.widths) / _FASTEST, jnp.ones(self.pooled))
        kernels = jax.vmap(self._with_pools)(pools, jnp.abs((own * jnp.asarray(discount)).sum((3, 4))))
        mean = matmul(jnp.moveaxis(rates, 1, -1), weights)
        journeys = jax.vmap(matrices.inverse)(jnp.eye(self.count) - jax.vmap(self._fed)(kernels, mean))
        return jnp.all(jnp.diagonal(journeys, axis1=1, axis2=2) > 0)


def _change(found: tuple[Array, Array], last: tuple[Array, Array]) -> Array:
    """The largest change in any port, as a share of that port, unless it is dwindling away."""
    sizes, changes = (
        jnp.append(jnp.abs(pools), jnp.abs(others).max((1, 2)))
        for pools, others in (found, (found[0] - last[0], found[1] - last[1]))
    )
    return lax.stop_gradient(changes / (sizes + 1e-9 * sizes.max() + tiny())).max()
