"""Between one group's numbers, which formulas give, and the vectors and matrices that join the groups."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.model.across import own, whole
from jaxepi.model.expression import Expr
from jaxepi.model.flows import Flow
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum
from jaxepi.model.system import System


def group_count(strata: Iterable[Stratum]) -> int:
    return math.prod(map(len, strata))


def by_group(value: Any, strata: Sequence[Stratum], system: System) -> Array:
    """An array with an axis for each of these strata, of a value that is the same along all the others."""
    for stratum in system.strata:
        value = value if stratum in strata else whole(value, [stratum])[0]
    return whole(value, strata)


def strata_of_signal(signal: Expr, system: System) -> tuple[Stratum, ...]:
    """Its compartment's, and any others by which its weight varies."""
    found = {*system.strata_of[signal.data], *(index.stratum for index in signal.indices)}
    for leaf in (leaf for weight in signal.args for leaf in weight.leaves if leaf.op in ("size", "integral")):
        found.update(strata_of_signal(leaf, system))
    return tuple(stratum for stratum in system.strata if stratum in found)


class Unknowns:
    """Some sizes and integrals, in all their groups, as one vector."""

    def __init__(self, signals: Iterable[Expr], system: System, scope: Scope) -> None:
        self.signals, self.system, self.scope = tuple(signals), system, scope
        self.strata = {signal: strata_of_signal(signal, system) for signal in self.signals}
        self.counts = [group_count(strata) for strata in self.strata.values()]

    def __len__(self) -> int:
        return sum(self.counts)

    def where(self, holds: Callable[[Expr], Any]) -> np.ndarray:
        """The entries of the signals that pass a test."""
        return np.repeat(np.array([bool(holds(signal)) for signal in self.signals], bool), self.counts)

    def vector(self, values: Mapping[Expr, Any]) -> Array:
        if not self.system.strata:
            return jnp.stack([values[signal] for signal in self.signals])
        return jnp.concatenate(
            [jnp.ravel(by_group(values[one], strata, self.system)) for one, strata in self.strata.items()]
        )

    def values(self, vector: Array) -> dict[Expr, Array]:
        """This group's entries."""
        if not (self.system.strata and self.signals):
            return dict(zip(self.signals, vector, strict=True))
        parts = zip(self.strata.items(), jnp.split(vector, np.cumsum(self.counts[:-1])), strict=True)
        scope = Scope(self.scope.known)  # a copy, so that nothing traced in a loop is kept
        return {
            signal: own(part.reshape(tuple(map(len, strata))), strata, scope)
            for (signal, strata), part in parts
        }


class Blocks:
    """The groups among which people move. A compartment's block has an entry for each of them.

    Along any other stratum the groups are separate networks, and stay mapped. If nobody moves, a block is one number.
    """

    def __init__(self, moving: Sequence[Stratum], system: System, scope: Scope) -> None:
        self.moving, self.system, self.scope = moving, system, scope

    def strata(self, compartment: str) -> list[Stratum]:
        return [stratum for stratum in self.moving if stratum in self.system.strata_of[compartment]]

    def gathered(self, value: Any, compartment: str) -> Any:
        """With a first axis for the block."""
        if not self.moving:
            return value
        return jnp.reshape(whole(value, self.strata(compartment)), (-1, *jnp.shape(value)))

    def own(self, block: Array, compartment: str) -> Array:
        """This group's entry."""
        strata = self.strata(compartment)
        return own(block.reshape(tuple(map(len, strata))), strata, self.scope) if self.moving else block

    def matrix(self, flow: Flow, spread: Array | float) -> Array:
        """Where a flow's route leads, by the source's group and the target's. `spread` is that of one of its parts."""
        assert flow.route is not None
        row, strata = jnp.asarray(spread), [one for one in flow.route.target if one in self.moving]
        for axis, stratum in enumerate(strata):
            subscript, positions = (
                flow.route.subscripts[flow.route.target.index(stratum)],
                np.arange(len(stratum)),
            )
            shape = (-1, *[1] * (row.ndim - axis))
            if subscript.op == "constant" or subscript.data[0].is_own:
                row = jnp.where(
                    positions.reshape(shape) == self.scope(subscript), jnp.expand_dims(row, axis), 0
                )
            elif offset := subscript.data[1]:
                is_inside = (positions >= offset) & (positions - offset < len(stratum))
                row = jnp.where(is_inside.reshape(shape[:-1]), jnp.roll(row, offset, axis), 0)
        row = row.transpose([strata.index(stratum) for stratum in self.strata(str(flow.target))])
        return self.gathered(row.ravel(), str(flow.source))  # type: ignore[no-any-return]
