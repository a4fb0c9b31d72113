"""The error that bad input raises, and the wording that its messages share."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, formula or argument is wrong. The message names the place and the cause."""


class InputWarning(UserWarning):
    """The input was accepted, but may not mean what its author intends."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` (a file or a key) before the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them where none is near."""
    names = sorted(known)
    by_folded = {option.casefold(): option for option in names}
    nearest = difflib.get_close_matches(name[:100].casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Known here: {', '.join(names[:30]) or 'nothing'}{', ...' if len(names) > 30 else ''}."


def refuse_unknown_keys(given: Iterable[object], known: Iterable[str]) -> None:
    known = list(known)
    for key in given:
        if key not in known:
            raise InputError(f"unknown key '{key}'. {suggestion(str(key), known)}")
