"""What a reader has to say of a file that it accepts: how it read it, and what looked doubtful."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from jaxepi.errors import InputWarning


class Remark(NamedTuple):
    text: str
    is_warning: bool


_heard: ContextVar[list[Remark]] = ContextVar("remarks")


@contextmanager
def collected() -> Iterator[list[Remark]]:
    """The remarks made inside the block, but for those that an inner block collects."""
    remarks: list[Remark] = []
    token = _heard.set(remarks)
    try:
        yield remarks
    finally:
        _heard.reset(token)


def note(text: str) -> None:
    _heard.get([]).append(Remark(text, False))


def warn(text: str) -> None:
    _heard.get([]).append(Remark(text, True))
    warnings.warn(text, InputWarning, stacklevel=2)
