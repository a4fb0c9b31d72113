"""Between one group's numbers, which formulas give, and the vectors and matrices that join the groups.

All here runs inside `model.across`. A flow between groups is seen from the group that people leave, and its `Route`
says where they go. `arriving` applies that route to numbers, and `Blocks.matrix` writes it out for a linear solve.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.model.across import over, own, picked, whole
from jaxepi.model.expression import SIGNALS, Expr
from jaxepi.model.indexed import index
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum


def group_count(strata: Iterable[Stratum]) -> int:
    return math.prod(map(len, strata))


def by_group(value: Any, strata: Sequence[Stratum], equations: Equations) -> Array:
    """An array with an axis for each of these strata, of a value that is the same along all the others."""
    for stratum in equations.strata:
        value = value if stratum in strata else whole(value, [stratum])[0]
    return whole(value, strata)


def strata_of_signal(signal: Expr, equations: Equations) -> tuple[Stratum, ...]:
    """Its compartment's, and any others by which its weight varies. A lag has those by which its formula does."""
    if signal.op == "lag":
        found = set[Stratum]().union(*(_varying(part, equations) for part in signal.args))
    else:
        found = {*equations.strata_of[signal.data], *(index.stratum for index in signal.indices)}
        for leaf in (leaf for weight in signal.args for leaf in weight.leaves if leaf.op in SIGNALS):
            found.update(strata_of_signal(leaf, equations))
    return tuple(stratum for stratum in equations.strata if stratum in found)


def _varying(formula: Expr, equations: Equations) -> set[Stratum]:
    """The strata between whose groups a formula may differ."""
    if formula.op in SIGNALS:
        return set(strata_of_signal(formula, equations))
    if formula.op == "index":
        return {formula.data[0].stratum} if formula.data[0].is_own else set()
    found = set[Stratum]().union(*(_varying(part, equations) for part in formula.args))
    return found - {formula.data} if formula.op == "whole" else found


def arriving(flow: Flow, leaving: Callable[[Expr], Array], value_of: Callable[[Expr], Array]) -> Array:
    """What a flow brings to this group of its target.

    `leaving` gives what leaves this group of its source, if the amount is the given formula. It may be an array.
    """
    route = flow.route
    if route is None:
        return leaving(flow.amount)
    # The leavers have an axis for each stratum over which they spread. Those that the target forgets are summed.
    branches = (jnp.tensordot(value_of(spread), leaving(amount), 0) for amount, spread in route.parts)
    people = sum(branches) if route.parts else leaving(flow.amount)
    kept = [one.data[0].stratum for one in route.subscripts if one.op == "index" and one.data[0].is_own]
    people = over(jnp.sum, people, (stratum for stratum in route.source if stratum not in kept))
    for stratum, subscript in zip(route.target, route.subscripts, strict=True):
        if subscript.op == "constant":  # all go to one group
            people = jnp.where(value_of(index(stratum.own)) == subscript.data, people, 0)
        elif subscript is not index(stratum.own):  # they spread, or move on by so many groups
            variable, offset = subscript.data
            people = whole(people, [stratum]) if variable.is_own else people
            people = picked(people, value_of(index(stratum.own, -offset)), may_be_outside=offset != 0)
    return jnp.asarray(people)


class Blocks:
    """The groups among which people move. A compartment's block has an entry for each of them.

    Along any other stratum the groups are separate networks, and stay mapped. If nobody moves, a block is one number.
    """

    def __init__(self, moving: Sequence[Stratum], equations: Equations, scope: Scope) -> None:
        self.moving, self.equations, self.scope = moving, equations, scope

    def strata(self, compartment: str) -> list[Stratum]:
        """Those of the compartment's block."""
        return [stratum for stratum in self.moving if stratum in self.equations.strata_of[compartment]]

    def gathered(self, value: Any, compartment: str) -> Any:
        """From this group's value, that of the whole block, on a first axis."""
        if not self.moving:
            return value
        return jnp.reshape(whole(value, self.strata(compartment)), (-1, *jnp.shape(value)))

    def own(self, block: Array, compartment: str) -> Array:
        """This group's entry."""
        strata = self.strata(compartment)
        return own(block.reshape(tuple(map(len, strata))), strata, self.scope) if self.moving else block

    def matrix(self, flow: Flow, spread: Array | float) -> Array:
        """Where a flow's route leads, by the source's group and the target's. `spread` is that of a branch."""
        assert flow.route is not None
        row, strata = jnp.asarray(spread), [one for one in flow.route.target if one in self.moving]
        for axis, stratum in enumerate(strata):
            subscript = flow.route.subscripts[flow.route.target.index(stratum)]
            positions, shape = np.arange(len(stratum)), (-1, *[1] * (row.ndim - axis))
            if subscript.op == "constant" or subscript.data[0].is_own:  # to one group: the row gains an axis
                row = jnp.where(
                    positions.reshape(shape) == self.scope(subscript), jnp.expand_dims(row, axis), 0
                )
            elif offset := subscript.data[1]:  # the spread has this axis already, but shifted
                is_inside = (positions >= offset) & (positions - offset < len(stratum))
                row = jnp.where(is_inside.reshape(shape[:-1]), jnp.roll(row, offset, axis), 0)
        row = row.transpose([strata.index(stratum) for stratum in self.strata(str(flow.target))])
        return self.gathered(row.ravel(), str(flow.source))  # type: ignore[no-any-return]
