"""Numbers in their usual spellings. Whether 1,234 is above a thousand is never guessed."""

import copy
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxepi.errors import InputError
from jaxepi.files.text import quoted

# Typographic minus signs, and the full-width forms of East Asian keyboards.
_TO_ASCII = {ord("−"): "-", ord("–"): "-", ord("’"): "'", ord("∞"): "inf"} | {
    code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)
}
_NUMBER = re.compile(
    r"(?P<sign>[+-]?) ?(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.])?)(?:e(?P<power>[+-]?\d{1,4}))? ?(?P<percent>%?)"
)
_SPELLINGS = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?P<group>[{other}' ])(?:\d{{2,3}}(?P=group))*\d{{3}})(?:[{mark}]\d*)?"
    )
    for mark, other in (".,", ",.")
}
_MARK_NAMES = {".": "point", ",": "comma"}


class Readings(NamedTuple):
    """A text's value with a decimal point and with a decimal comma. None where it cannot be read so."""

    point: float | None
    comma: float | None


def readings(text: str) -> Readings | None:
    """None if the text is no number in either way."""
    text = text.lower() if text.isascii() else text.translate(_TO_ASCII).lower()
    if re.fullmatch("[+-]?inf(inity)?", text):
        return Readings(float(text), float(text))
    found = _NUMBER.fullmatch(text) if len(text) < 400 else None
    if found is None:
        return None
    # Moving the exponent keeps 7% exactly what 0.07 is.
    power = int(found["power"] or 0) - 2 * len(found["percent"])
    values: list[float | None] = []
    for mark, spelling in _SPELLINGS.items():
        spelled = spelling.fullmatch(found["digits"])
        if spelled is None or (spelled["group"] and found["power"]):
            values.append(None)
        else:
            digits = found["digits"].replace(spelled["group"] or " ", "").replace(mark, ".")
            values.append(float(f"{found['sign']}{digits}e{power}"))
    return None if values == [None, None] else Readings(*values)


class Notation:
    """What a file's clear numbers show of its points and commas, by which to read the unclear ones."""

    def __init__(self, texts: Iterable[str], separator: str) -> None:
        self.decimal: set[str] = set()
        self.grouping: set[str] = set()
        for text in texts:
            both = readings(text)
            if both is not None and None in both:
                mark = "." if both.comma is None else ","
                marks = set(text.translate(_TO_ASCII)) & set(".,")
                self.decimal |= marks & {mark}
                self.grouping |= marks - {mark}
        self._separator, self._shown = separator, set(self.decimal)
        if separator == "," and self.decimal == {"."}:
            self.grouping.add(",")
        if separator != ";" and "," not in self.decimal and "." not in self.grouping:
            self.decimal.add(".")

    def of_counts(self, is_certain: bool) -> "Notation":
        """For whole numbers, where the mark that is not the file's usual decimal one marks thousands.

        The usual one could do either, unless the file shows which: an average of counts has decimals.
        """
        counts = copy.copy(self)
        other = "." if self._separator == ";" else ","
        counts.grouping = self.grouping | ({other} - self._shown)
        counts.decimal = self._shown if is_certain else self.decimal
        if self.grouping:
            counts.decimal = self.decimal
        return counts

    def value(self, text: str) -> float:
        both = readings(text)
        if both is None:
            raise InputError(
                f"{quoted(text)} is not a number, as the rest of its column is. Correct it, or remove the "
                "line if it is a note, a title or units. In a column of labels, start each with a letter."
            )
        if both.point is None or both.comma is None or both.point == both.comma:
            return next(value for value in both if value is not None)
        mark = "." if "." in text.translate(_TO_ASCII) else ","
        small, large = sorted((both.point, both.comma), key=abs)
        if (mark in self.decimal) != (mark in self.grouping):
            return small if mark in self.decimal else large
        raise InputError(
            f"{quoted(text)} could be {small:g} or {large:g}. Leave out the {_MARK_NAMES[mark]} if it "
            "marks thousands, or add a 0 after the last digit if it marks decimals."
        )
