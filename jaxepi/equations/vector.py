"""Several quantities, each in all its groups, as one vector."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.equations.form import Equations
from jaxepi.equations.groups import by_group, group_count, strata_of_signal
from jaxepi.model.across import own
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum

Key = TypeVar("Key", bound=Hashable)


class Layout(Generic[Key]):
    """Where each quantity's groups lie in a vector.

    Formulas work with this group's number, and Newton's method or a matrix with the numbers of all groups at once.
    `stacked` and `own` go between the two.
    """

    def __init__(self, strata: Mapping[Key, Sequence[Stratum]], equations: Equations) -> None:
        self.strata, self._equations = strata, equations
        self.counts = [group_count(one) for one in strata.values()]
        ends = itertools.pairwise(itertools.accumulate(self.counts, initial=0))
        self.places = {key: slice(*pair) for key, pair in zip(strata, ends, strict=True)}

    @staticmethod
    def of_signals(signals: Iterable[Expr], equations: Equations) -> Layout[Expr]:
        return Layout({signal: strata_of_signal(signal, equations) for signal in signals}, equations)

    def __len__(self) -> int:
        return sum(self.counts)

    def where(self, holds: Callable[[Key], Any]) -> np.ndarray:
        """Flags for the entries of the quantities that pass a test."""
        return np.repeat(np.array([bool(holds(key)) for key in self.strata], bool), self.counts)

    def stacked(self, values: Mapping[Key, Any]) -> Array:
        """The vector, from this group's values. If those are arrays of one shape, it is an array of such rows."""
        if not self.strata:
            return jnp.zeros(0)
        if not self._equations.strata:
            return jnp.stack([values[key] for key in self.strata])
        return jnp.concatenate(
            [
                jnp.reshape(by_group(values[key], strata, self._equations), (-1, *jnp.shape(values[key])))
                for key, strata in self.strata.items()
            ]
        )

    def own(self, vector: Array, scope: Scope) -> dict[Key, Array]:
        """This group's entry or row of each quantity. `scope` says which group this is."""
        if not self._equations.strata:
            return dict(zip(self.strata, vector, strict=True))
        scope = Scope(scope.known)  # a copy, so that nothing that is traced in a loop outlives it
        return {
            key: own(vector[self.places[key]].reshape((*map(len, strata), *vector.shape[1:])), strata, scope)
            for key, strata in self.strata.items()
        }
