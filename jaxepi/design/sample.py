"""The [sample] section. Any row of a sample is computed from its index alone."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxepi.design import limits
from jaxepi.design.draws import Draw, read_draw
from jaxepi.errors import InputError
from jaxepi.question import values

_SOBOL_BITS = 30
_TABLE_BITS = 10
_FEISTEL_ROUNDS = 6


@dataclass(frozen=True)
class Sample:
    method: str
    base_count: int
    seed: int
    draw: Mapping[str, Draw]

    @property
    def count(self) -> int:
        """Saltelli's design is the blocks A, B, and for each name A with that name taken from B."""
        return self.base_count * (len(self.draw) + 2 if self.method == "saltelli" else 1)

    def at(self, index: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: draw.quantile(self._shares(position, name, index))
            for position, (name, draw) in enumerate(self.draw.items())
        }

    def to_dict(self) -> dict[str, Any]:
        draw = {name: draw.to_dict() for name, draw in self.draw.items()}
        return {"method": self.method, "count": self.base_count, "seed": self.seed, "draw": draw}

    def _shares(self, position: int, name: str, index: np.ndarray) -> np.ndarray:
        """Numbers strictly between 0 and 1, for a quantile function."""
        if self.method == "sobol":
            return self._sobol.at(position, index)
        if self.method == "saltelli":
            block, row = np.divmod(index, self.base_count)
            from_b = (block == 1) | (block == position + 2)
            return self._sobol.at(np.where(from_b, position + len(self.draw), position), row)

        # Keyed by name, so that adding a draw leaves the others as they were.
        digest = hashlib.sha512(f"{self.seed}:{name}".encode(errors="replace")).digest()
        keys = np.frombuffer(digest, "<u8")
        index = index.astype(np.uint64)
        if self.method == "random":
            return _uniform(index, keys[0], bits=52)
        stratum = _permute(index, self.count, keys[1 : 1 + _FEISTEL_ROUNDS])
        return (stratum + _uniform(index, keys[0], bits=52 - self.count.bit_length())) / self.count

    @cached_property
    def _sobol(self) -> "_Sobol":
        dimensions = len(self.draw) * (2 if self.method == "saltelli" else 1)
        return _Sobol(dimensions, self.base_count, self.seed)


def _hash(index: np.ndarray, key: np.uint64) -> np.ndarray:
    """Output `index` of the SplitMix64 generator (Steele, Lea and Flood 2014) seeded with `key`."""
    state = index * np.uint64(0x9E3779B97F4A7C15)
    state += key
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> shift
        state *= np.uint64(factor)
    state ^= state >> 31
    return state


def _uniform(index: np.ndarray, key: np.uint64, bits: int) -> np.ndarray:
    return ((_hash(index, key) >> (64 - bits)).view(np.int64) + 0.5) * 2.0**-bits


def _permute(index: np.ndarray, count: int, keys: np.ndarray) -> np.ndarray:
    """A keyed permutation of range(count): a Feistel network, repeated where it lands past the end."""
    bits = max((count - 1).bit_length(), 8)  # narrower networks shuffle badly
    low_bits = bits // 2
    result = index.copy()
    pending = np.arange(len(index))
    while len(pending):
        high, low = result[pending] >> low_bits, result[pending] & (2**low_bits - 1)
        for one, other in keys.reshape(-1, 2):
            high ^= _hash(low, one) >> (64 - (bits - low_bits))
            low ^= _hash(high, other) >> (64 - low_bits)
        result[pending] = landed = high << low_bits | low
        pending = pending[landed >= count]
    return result


class _Sobol:
    """SciPy's scrambled Sobol sequence, by index.

    SciPy reaches a point only by stepping through all before it. Point i is the first point XOR one
    direction number for each bit of the Gray code of i, so a few of its points give all the others.
    """

    def __init__(self, dimensions: int, count: int, seed: int) -> None:
        from scipy.stats import qmc

        engine = qmc.Sobol(dimensions, bits=_SOBOL_BITS, rng=seed)

        def point(index: int) -> np.ndarray:
            if index > engine.num_generated:
                engine.fast_forward(index - engine.num_generated)
            return (engine.random(1)[0] * 2**_SOBOL_BITS).astype(np.int32)

        self._first = point(0)
        # Each table holds the XOR of the directions for every pattern of a few bits.
        self._tables = np.zeros((_SOBOL_BITS // _TABLE_BITS, dimensions, 2**_TABLE_BITS), np.int32)
        for bit in range((count - 1).bit_length()):
            # The Gray code of 2^(k+1) - 1 has bit k alone.
            direction = point(2 ** (bit + 1) - 1) ^ self._first
            table, size = self._tables[bit // _TABLE_BITS], 2 ** (bit % _TABLE_BITS)
            table[:, size : 2 * size] = table[:, :size] ^ direction[:, None]

    def at(self, dimension: int | np.ndarray, index: np.ndarray) -> np.ndarray:
        gray = index ^ index >> 1
        result = self._first[dimension]
        for place, table in enumerate(self._tables):
            result = result ^ table[dimension, gray >> place * _TABLE_BITS & 2**_TABLE_BITS - 1]
        return (result + 0.5) * 2.0**-_SOBOL_BITS


def read_sample(section: Any) -> Sample:
    readers: dict[str, values.Reader[Any]] = {
        "method": values.one_of("sobol", "lhs", "random", "saltelli"),
        "count": values.whole(1, limits.SAMPLE_COUNT),
        "seed": values.whole(0, 2**64 - 1),
        "draw": values.by_name(read_draw),
    }
    given = values.fields(section, readers, required=("count", "draw"))
    if not given["draw"]:
        raise InputError("draw: needs at least one name, such as { beta = { uniform = [0.5, 1] } }")
    return Sample(given.get("method", "lhs"), given["count"], given.get("seed", 0), given["draw"])
