"""Strata, such as age bands or towns, and the subscripts that pick their groups."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from jaxepi.errors import InputError, located, suggestion
from jaxepi.files.bands import Band, bands_of, matched
from jaxepi.files.labels import as_band, folded, loosely

MAX_GROUPS = 2000  # of all strata together
MAX_STRATA = 6
# An apostrophe after a letter is part of a label, and any other opens a quote.
SUBSCRIPTS = r"""\[(?:"[^"]*"|(?<!\w)'[^']*'|(?<=\w)'|[^\[\]"'])*\]"""
_SUBSCRIPT = re.compile(r"""\s*("[^"]*"|'[^']*'|(?!')[^,"]*?)\s*(?:,|$)""")


@dataclass(frozen=True, repr=False)
class Stratum:
    name: str
    labels: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"{self.name}:{len(self)}"

    def __hash__(self) -> int:
        return hash((self.name, len(self)))

    @property
    def key(self) -> str:
        return self.own.key

    @property
    def own(self) -> Index:
        """The index that bears the stratum's name."""
        return Index(self.name, self)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {folded(label): position for position, label in enumerate(self.labels)}

    def position(self, label: str) -> int | None:
        return self._positions.get(folded(label))

    @cached_property
    def _loose_positions(self) -> dict[str, int]:
        found = {loosely(label): position for position, label in enumerate(self.labels)}
        return found if len(found) == len(self) else {}

    def matching(self, text: str) -> int | None:
        """The group that a file means, which may write 0-4 as `0 to 4 years`, or 5 as 5.0."""
        position = self.position(text)
        return self._loose_positions.get(loosely(text)) if position is None else position

    @cached_property
    def bands(self) -> list[Band]:
        """The ages in each group, if every label is a band or a lower limit. Otherwise it is empty."""
        found = {} if self.is_counted else bands_of(self.labels)
        return list(found.values()) if len(found) == len(self) else []

    def matched(self, texts: Iterable[str], may_nest: bool = False) -> dict[str, int | None]:
        """The group of each of a file's labels, which together may show that `00_05`, or the lower limit 0, is 0-4.

        If they `may_nest`, a finer band belongs to the group that holds it.
        """
        known = {text: self.matching(text) for text in dict.fromkeys(texts)}
        if not self.bands or None not in known.values():
            return known
        bands = bands_of(known)
        found = matched(bands, self.bands, may_nest)
        # One number may be a lower limit by chance.
        numbers = {text for text, band in bands.items() if band.is_number}
        if not numbers <= found.keys() or len(bands) < 2:
            found = {text: at for text, at in found.items() if text not in numbers}
        return {text: found.get(text) if at is None else at for text, at in known.items()}

    @cached_property
    def is_counted(self) -> bool:
        return self.labels == tuple(map(str, range(1, len(self) + 1)))

    @cached_property
    def numbers(self) -> tuple[float, ...]:
        """What an index is worth in arithmetic: its label where all are numbers, and else its place from 1."""
        is_numeric = all(re.fullmatch(r"-?[0-9]*\.?[0-9]+(e[-+]?[0-9]+)?", label) for label in self.labels)
        return tuple(map(float, self.labels if is_numeric else range(1, len(self) + 1)))

    def unknown(self, label: str, word: str, indices: Sequence[str] = ()) -> InputError:
        listed = self.labels if len(self) <= 8 else (*self.labels[:3], "...", self.labels[-1])
        advice = suggestion(label, (*indices, *self.labels))
        if not advice.startswith("Did"):
            advice = f"To declare an index, write `for {label} in {self.name}`." * label.isidentifier()
            advice = (
                f"Did you mean '{indices[-1]}'? {advice}"
                if len(label) == 1 < len(indices) and advice
                else advice
            )
        return InputError(
            f"in {word}[...], '{label}' is neither an index nor a group of {self.name} ({', '.join(listed)}). {advice}"
        )


class Index(NamedTuple):
    """A variable that runs over a stratum's groups."""

    variable: str
    stratum: Stratum

    @property
    def key(self) -> str:
        """The input that holds its position. No user's name has a space."""
        return f"index {self.variable} of {self.stratum.name}"

    @property
    def is_own(self) -> bool:
        return self.variable == self.stratum.name


def read_strata(written: Any) -> tuple[Stratum, ...]:
    if not isinstance(written, Mapping) or len(written) > MAX_STRATA:
        raise InputError(
            f'expected up to {MAX_STRATA} strata, such as {{ age = ["child", "adult"], town = 2 }}'
        )
    counts = [_count(name, groups) for name, groups in written.items()]
    if math.prod(counts) > MAX_GROUPS:
        raise InputError(f"that is {math.prod(counts):,} groups in all, and the limit is {MAX_GROUPS:,}")
    found = []
    for (name, groups), count in zip(written.items(), counts, strict=True):
        with located(name):
            labels = groups if isinstance(groups, list | tuple) else range(1, count + 1)
            found.append(Stratum(name, tuple(map(_label, labels))))
            for position, label in enumerate(found[-1].labels):
                if found[-1].position(label) != position:
                    raise InputError(f"the label '{label}' is there twice")
                if label in written:
                    raise InputError(f"the label '{label}' is also a stratum's name")
    return tuple(found)


def _count(name: str, groups: Any) -> int:
    count = len(groups) if isinstance(groups, list | tuple) else groups
    if isinstance(count, bool) or not isinstance(count, int | float) or not count >= 1 or count % 1:
        raise InputError(f"{name}: expected a list of labels or a count of groups, got {groups!r:.40}")
    return int(count)


def _label(label: Any) -> str:
    text = f"{label:.15g}" if isinstance(label, int | float) and not isinstance(label, bool) else label
    text = as_band(text).strip() if isinstance(text, str) else ""
    if text in ("", ":") or not text.isprintable() or re.search(r"""[][,"]|(?<!\w)'""", text):
        raise InputError(
            f"{label!r:.40} is no label: use text or a number, without brackets, commas or quotes"
        )
    return text


def subscripts_of(brackets: str) -> tuple[str, ...]:
    """The texts between the commas of `[age, "0-4"]`. Quotes stay, since they make a label."""
    inside, place = brackets[1:-1], 0
    found: list[str] = []
    while not found or place < len(inside):
        match = _SUBSCRIPT.match(inside, place)
        if not match or not match[1]:
            raise InputError(f"a subscript is missing or misplaced in {brackets:.60}")
        found.append(match[1])
        place = match.end()
    return tuple(found)


def split(key: Any) -> tuple[Any, tuple[str, ...] | None]:
    """A key such as `S[age, town]`, as its name and its subscripts. A plain name has None."""
    match = re.fullmatch(rf"\s*([^\[\]]*?)\s*({SUBSCRIPTS})\s*", key) if isinstance(key, str) else None
    return (match[1], subscripts_of(match[2])) if match else (key, None)


def spelt(key: str) -> str:
    """A key as it is spelt in the name of a column: without spaces or quotes."""
    word, texts = split(key)
    return key if texts is None else f"{word}[{','.join(unquoted(text).replace(' ', '') for text in texts)}]"


def identity(key: str) -> tuple[str, ...]:
    """What the spellings of one key have in common."""
    word, texts = split(key)
    return word, *(folded(unquoted(text)) for text in texts or ())


def unquoted(subscript: str) -> str:
    return as_band(subscript[1:-1]) if subscript[0] in "\"'" else subscript


def array_input(word: str) -> str:
    """The input that holds a whole indexed parameter as one array."""
    return f"{word}[:]"


def with_groups(words: Iterable[str], strata_of: Mapping[str, Sequence[Stratum]]) -> list[str]:
    """Each name, and behind it its elements."""
    return [name for word in words for name in (word, *elements(word, strata_of[word]))]


def elements(word: str, strata: Sequence[Stratum]) -> list[str]:
    """`I[child,north]` and the rest, in the order of an array's entries. No strata, no elements."""
    labels = ([label.replace(" ", "") for label in stratum.labels] for stratum in strata)
    return [f"{word}[{','.join(group)}]" for group in itertools.product(*labels)] if strata else []
