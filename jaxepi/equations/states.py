"""The states of a family: its compartments' groups, laid out along one axis."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import Blocks, group_count
from jaxepi.model.across import own, whole
from jaxepi.model.expression import Expr
from jaxepi.model.indexed import index
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum


class States:
    """One state for each member and each group of the strata that `moves` cross.

    A *stratum* is one way to divide people into groups, such as by town. Along a stratum that no move crosses, each
    group is a separate copy of these states, over which `across` maps the solver.

    If people only ever move one group on in some stratum, as they do in age bands, the states are sorted by that
    stratum into `tiers` equal runs. The matrix of moves is then block bidiagonal.
    """

    def __init__(
        self, equations: Equations, scope: Scope, members: Sequence[str], moves: Sequence[Flow]
    ) -> None:
        self.members = members
        self.blocks = Blocks(equations.crossed_strata(moves), equations, scope)
        ordered = [stratum for stratum in self.blocks.moving if self._is_crossed_in_order(stratum, moves)]
        sorting = max(ordered, key=len, default=None)
        self.tiers = len(sorting) if sorting else 1
        positions = [_positions_in(sorting, self.blocks.strata(member)) for member in members]
        # For each state, its index in the list of all groups, member after member.
        self._order = np.argsort(np.concatenate(positions), kind="stable")
        owners = np.repeat(np.arange(len(members)), list(map(len, positions)))
        # By state and member: 1 if the state is the member's.
        self.membership = np.eye(len(members))[owners[self._order]]
        # The states of each member, in the order of its groups.
        self.places = {member: np.argsort(self._order)[owners == at] for at, member in enumerate(members)}

    def _is_crossed_in_order(self, stratum: Stratum, moves: Sequence[Flow]) -> bool:
        """Whether all members have the stratum, and every move leads to the same group of it or to the next."""
        routes = (flow.route for flow in moves if flow.route and stratum in flow.route.target)
        subscripts = (route.subscripts[route.target.index(stratum)] for route in routes)
        is_shared = all(stratum in self.blocks.strata(member) for member in self.members)
        return is_shared and all(one in (index(stratum.own), index(stratum.own, 1)) for one in subscripts)

    def __len__(self) -> int:
        return len(self._order)

    def joined(self, values: Mapping[str, Any], shape: tuple[int, ...]) -> Array:
        """One array of the shape `(*shape, states)`, from this group's value for each member, or 0 if it has none."""
        parts = []
        for member in self.members:
            value = jnp.broadcast_to(values.get(member, 0.0), shape)
            parts.append(whole(value, self.blocks.strata(member)).reshape(-1, *shape))
        return jnp.moveaxis(_taken(jnp.concatenate(parts), self._order), 0, -1)

    def joined_lists(
        self, values: Mapping[str, Sequence[Any]], shape: tuple[int, ...], count: int, blank: Any
    ) -> Array:
        """As `joined`, for a list of values for each member, padded with `blank`: `(*shape, count, states)`."""
        stacked = {}
        for member, some in values.items():
            padded = [*some, *[blank] * (count - len(some))]
            stacked[member] = jnp.stack([jnp.broadcast_to(one, shape) for one in padded], -1)
        return self.joined(stacked, (*shape, count))

    def strata_in(self, *formulas: Expr) -> list[Stratum]:
        """Those strata of the states by which the formulas vary."""
        read = {one for formula in formulas for one in formula.indices}
        return [stratum for stratum in self.blocks.moving if stratum.own in read]

    def of_group(self, values: Array, member: str) -> Array:
        """This group's part of an array whose last axis is by state."""
        block, strata = _taken(jnp.moveaxis(values, -1, 0), self.places[member]), self.blocks.strata(member)
        return own(block.reshape((*map(len, strata), *block.shape[1:])), strata, self.blocks.scope)

    def destinations(self, flow: Flow, spread: Array | float) -> Array:
        """The matrix of the shares of a flow that go from each state (row) to each state (column).

        A flow without a `route` keeps people in their group. One with a route is a sum of `Flow.branches`, and the
        matrix is that of the branch whose shares by target group are `spread`.
        """
        sources, targets = self.places[str(flow.source)], self.places[str(flow.target)]
        if flow.route is None:
            matrix = np.zeros((len(self), len(self)), jnp.result_type(float))
            matrix[sources, targets] = 1
            return jnp.asarray(matrix)
        # Scatter the rows to their states and then the columns, each by a gather and a transpose. States that the
        # flow does not concern read the added row or column of zeros.
        found = jnp.pad(self.blocks.matrix(flow, spread).reshape(len(sources), len(targets)), (0, 1))
        for places in (sources, targets):
            entries = np.full(len(self), len(places))
            entries[places] = range(len(places))
            found = found[entries].T
        return found


def _positions_in(stratum: Stratum | None, strata: Sequence[Stratum]) -> np.ndarray:
    """For each group of `strata`, its position in `stratum`, which is one of them. All are 0 if that is None."""
    if stratum is None:
        return np.zeros(group_count(strata), int)
    return np.indices(list(map(len, strata)))[strata.index(stratum)].ravel()


def _taken(values: Array, places: np.ndarray) -> Array:
    """`values[places]`, as a slice where it can be one. That is cheaper than a gather."""
    is_run = np.array_equal(places, places[0] + np.arange(len(places)))
    return values[places[0] : places[-1] + 1] if is_run else values[places]
