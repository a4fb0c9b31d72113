"""Refusing a table that is too large, before the time is spent to read it."""

import math
from typing import NamedTuple

from jaxepi.errors import InputError


class Limit(NamedTuple):
    rows: float = math.inf
    cells: float = math.inf

    def allows(self, rows: int, columns: int) -> bool:
        return rows <= self.rows and rows * columns <= self.cells

    def check(self, rows: int, columns: int) -> None:
        if rows > self.rows:
            raise InputError(f"there are more than {self.rows:,} rows, which is the limit")
        if rows * columns > self.cells:
            raise InputError(f"a table can have at most {self.cells:,} cells")


NO_LIMIT = Limit()


def lines_of_data(text: str) -> int:
    """The lines that have a digit, do not start with # and do not end inside quotes."""
    import numpy as np

    codes = np.frombuffer(text.encode("utf-8", "replace") + b"\n", np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    starts = np.concatenate([[0], ends[:-1] + 1])
    has_digit = np.logical_or.reduceat(codes - np.uint8(ord("0")) < 10, starts)
    is_closed = np.searchsorted(np.flatnonzero(codes == ord('"')), ends) % 2 == 0
    return int(np.count_nonzero(has_digit & is_closed & (codes[starts] != ord("#"))))
