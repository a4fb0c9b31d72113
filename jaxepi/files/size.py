"""Refusing a table that is too large, before the time is spent to read it."""

import math
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError

_ADVICE = "Choose the rows that you need with `where`"


class Limit(NamedTuple):
    rows: float = math.inf
    cells: float = math.inf

    def allows(self, rows: int, columns: int) -> bool:
        return rows <= self.rows and rows * columns <= self.cells

    def check(self, rows: int, columns: int) -> None:
        if rows > self.rows:
            raise InputError(f"there are more than {self.rows:,} rows, which is the limit. {_ADVICE}")
        if rows * columns > self.cells:
            raise InputError(f"a table can have at most {self.cells:,} cells. {_ADVICE}")


NO_LIMIT = Limit()
# Of a curve or a fit's data: the rows that are read, and the times or ages that are left once they are added up.
READ_ROWS = Limit(rows=500_000, cells=20_000_000)
KEPT_ROWS = Limit(rows=100_000)


def lines_of_data(text: str) -> int:
    """The lines that have a digit, do not start with # and do not end inside quotes."""
    codes = np.frombuffer(text.encode("utf-8", "replace") + b"\n", np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    starts = np.concatenate([[0], ends[:-1] + 1])
    has_digit = np.logical_or.reduceat(codes - np.uint8(ord("0")) < 10, starts)
    is_closed = np.searchsorted(np.flatnonzero(codes == ord('"')), ends) % 2 == 0
    return int(np.count_nonzero(has_digit & is_closed & (codes[starts] != ord("#"))))
