"""Several quantities in one vector: each one's total, and behind it the value in each of its groups."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.model.across import over, whole
from jaxepi.model.strata import Stratum, elements


class Packing:
    def __init__(self, strata: Mapping[str, tuple[Stratum, ...]]) -> None:
        self.strata = strata
        parts = [(word, *elements(word, own)) for word, own in strata.items()]
        self.names = tuple(itertools.chain(*parts))
        self.places = {name: place for place, name in enumerate(self.names)}
        self.total_of = np.array([self.places[part[0]] for part in parts for _ in part])  # for each entry

    def packed(self, values: Iterable[Array], totals: Iterable[Array] | None = None) -> Array:
        """From this group's values. The totals are their sums, unless they are given."""
        values, parts = list(values), []
        if totals is None:
            totals = (
                over(jnp.sum, value, own) for value, own in zip(values, self.strata.values(), strict=True)
            )
        for total, value, own in zip(totals, values, self.strata.values(), strict=True):
            parts += [total[None], whole(value, own).reshape(-1, *jnp.shape(value))] if own else [total[None]]
        return jnp.concatenate(parts)

    def by_group(self, packed: Any, word: str) -> Any:
        """From vectors on the last axis, an array whose last axes are the quantity's strata."""
        shape = tuple(map(len, self.strata[word]))
        start = self.places[word] + bool(shape)
        return packed[..., start : start + math.prod(shape)].reshape((*packed.shape[:-1], *shape))
