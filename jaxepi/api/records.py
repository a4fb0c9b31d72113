"""What the API returns. The records are pytrees, so they pass through `jit` and `vmap`."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxepi.causes import phrase_of
from jaxepi.errors import InputError, suggestion
from jaxepi.model.packing import Packing
from jaxepi.model.strata import Stratum, elements, split
from jaxepi.model.subscripts import subscripts
from jaxepi.status import Status

if TYPE_CHECKING:
    import pandas as pd


def as_status(code: Array) -> Status | Array:
    """A named status where its value is known, and else its code."""
    return code if isinstance(code, jax.core.Tracer) else Status(int(code))


class _Caused:
    cause_code: Array

    @property
    def cause(self) -> str | list | None:
        """What is at fault, or None if the status is ok. After `vmap`, a list. Read it outside `jit`."""
        phrases = np.frompyfunc(lambda code: phrase_of(code) if code else None, 1, 1)
        return np.asarray(phrases(np.asarray(self.cause_code))).tolist()


@jax.tree_util.register_pytree_with_keys_class
class Totals(OrderedDict[str, Array]):
    """Values by name, added up over any groups. `["I[old]"]` is one group's, and `by_group["I"]` has them all."""

    def __init__(self, *totals: Any) -> None:
        super().__init__(*totals)
        self.by_group: OrderedDict[str, Array] = OrderedDict()  # with a last axis for each stratum
        self._strata: dict[str, tuple[Stratum, ...]] = {}

    @classmethod
    def of(cls, arrays: Mapping[str, Array], strata_of: Mapping[str, Sequence[Stratum]]) -> Totals:
        strata = tuple((name, tuple(strata_of[name])) for name in arrays if strata_of.get(name))
        totals = (array.sum(range(-len(strata_of.get(name, ())), 0)) for name, array in arrays.items())
        return cls.tree_unflatten((tuple(arrays), strata), [*totals, *(arrays[name] for name, _ in strata)])

    @classmethod
    def unpacked(cls, packing: Packing, packed: Array) -> Totals:
        strata = tuple((name, own) for name, own in packing.strata.items() if own)
        totals = (packed[..., packing.places[name]] for name in packing.strata)
        return cls.tree_unflatten(
            (tuple(packing.strata), strata),
            [*totals, *(packing.by_group(packed, name) for name, _ in strata)],
        )

    def __missing__(self, key: str) -> Array:
        try:
            word, texts = split(key)
            if word in self and texts:
                found = subscripts(word, texts, self._strata.get(word, ()), {})
                return self.by_group[word][..., *(int(one.data) for one in found)]
        except InputError as error:
            raise KeyError(str(error)) from None
        raise KeyError(f"there is no '{word}' here. {suggestion(str(word), self)}")

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        arrays = {**self, **{f"{name}[:]": array for name, array in self.by_group.items()}}
        leaves = [(jax.tree_util.DictKey(name), array) for name, array in arrays.items()]
        return leaves, (tuple(self), tuple(self._strata.items()))

    @classmethod
    def tree_unflatten(cls, layout: tuple, leaves: Sequence[Any]) -> Totals:
        names, strata = layout
        totals = cls(zip(names, leaves, strict=False))
        totals._strata = dict(strata)
        totals.by_group = OrderedDict(zip(totals._strata, leaves[len(names) :], strict=True))
        return totals


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Critical(_Caused):
    """The lowest value of a parameter at which R0 = 1.

    Attributes:
        value: NaN unless the status is ok.
        status: ok, not_needed, unreachable, or what went wrong.
        safe_above: Whether R0 < 1 lies above the value.
        r0_without: R0 at the parameter's lower bound.
        r0_limit: R0 at its upper bound.
    """

    value: Array
    status: Status | Array
    safe_above: Array
    r0_without: Array
    r0_limit: Array
    cause_code: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equilibrium(_Caused):
    """The endemic state with most infection, or else the disease-free one. Index it by compartment or named flow.

    Attributes:
        values: That state, by compartment and named flow.
        disease_free: The state without infection, in the same form.
        endemic_states: How many endemic states there are.
        status: ok, or what went wrong.
    """

    values: Totals
    disease_free: Totals
    endemic_states: Array
    status: Status | Array
    cause_code: Array

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    @property
    def by_group(self) -> OrderedDict[str, Array]:
        """The compartments and flows that have groups, with a last axis for each stratum."""
        return self.values.by_group


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Trajectory(_Caused):
    """A simulation at the times `t`. Index it by compartment, or by `cumulative_` and a flow's name.

    Attributes:
        t: The saved times.
        values: An array over them for each name.
        peak: The highest value of each infected compartment, between the saved times too.
        peak_time: When that is reached.
        ages: The ages at which densities are stored.
        densities: By time and age, for the compartments that were asked for.
        status: ok, or what went wrong.
        error: Estimated, as a share of each quantity's largest value.
    """

    t: Array
    values: Totals
    peak: Totals
    peak_time: Totals
    ages: Array
    densities: Totals
    status: Status | Array
    error: Array
    cause_code: Array

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    @property
    def by_group(self) -> OrderedDict[str, Array]:
        """The compartments and cumulative flows that have groups, by time and then by each stratum."""
        return self.values.by_group

    def to_frame(self) -> pd.DataFrame:
        """A row for each time. After `vmap`, a column `point` counts the simulations."""
        import pandas as pd

        columns = {name: np.ravel(values) for name, values in {"t": self.t, **self.values}.items()}
        for name, groups in self.by_group.items():
            labels = elements(name, self.values._strata[name])
            columns |= dict(zip(labels, np.reshape(groups, (-1, len(labels))).T, strict=True))
        points = {"point": np.arange(self.t.size) // self.t.shape[-1]} if self.t.ndim > 1 else {}
        return pd.DataFrame(points | columns)
