"""What the summary needs to know of `points`, gathered part by part in constant memory."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from jaxepi.results.arrow import floats
from jaxepi.steady.columns import ENDEMIC_STATES, R0


@dataclass
class Tally:
    points: int = 0
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)  # over the points that are ok
    # Statuses, causes, warnings and truth values.
    words: dict[str, Counter[str]] = field(default_factory=dict)
    below_one: int = 0  # ok points with R0 < 1
    persisting: int = 0  # those among them with an endemic state
    bistable: int = 0  # and with several, as in a backward bifurcation

    @classmethod
    def of(cls, table: pa.Table) -> "Tally":
        tally = cls(table.num_rows)
        names = table.column_names
        numbers = {}
        for name in names[names.index("status") :]:
            column = table[name]
            if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
                numbers[name] = floats(column)
            elif column.null_count < len(column):
                counts = [(row["values"], row["counts"]) for row in column.value_counts().to_pylist()]
                tally.words[name] = Counter({str(word): n for word, n in counts if word not in (None, "")})
        if tally.words["status"]["ok"] < tally.points:
            ok = is_ok(table["status"])
            numbers = {name: column[ok] for name, column in numbers.items()}
        for name, column in numbers.items():
            low, high = np.fmin.reduce(column, initial=np.inf), np.fmax.reduce(column, initial=-np.inf)
            if low <= high:
                tally.ranges[name] = float(low), float(high)
        if R0.name in numbers:
            below = numbers[R0.name] < 1
            tally.below_one = int(np.count_nonzero(below))
            states = below * numbers.get(ENDEMIC_STATES.name, 0)
            tally.persisting, tally.bistable = (int(np.count_nonzero(states > least)) for least in (0, 1))
        return tally

    def add(self, other: "Tally") -> None:
        self.points += other.points
        self.below_one += other.below_one
        self.persisting += other.persisting
        self.bistable += other.bistable
        for name, (low, high) in other.ranges.items():
            lowest, highest = self.ranges.get(name, (low, high))
            self.ranges[name] = min(low, lowest), max(high, highest)
        for name, counts in other.words.items():
            self.words.setdefault(name, Counter()).update(counts)


def is_ok(status: pa.ChunkedArray) -> np.ndarray:
    coded = status.combine_chunks().dictionary_encode()
    words = coded.dictionary.to_pylist()
    return floats(coded.indices) == (words.index("ok") if "ok" in words else -1)
