"""A column of the results: all that jaxepi knows about it."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from jaxepi.causes import phrase_of
from jaxepi.errors import InputError
from jaxepi.status import Status

STATUSES = tuple(status.name for status in Status)


class Names(NamedTuple):
    """What a column can be about."""

    compartments: Iterable[str]
    infected: Iterable[str]
    flows: Iterable[str]
    parameters: Iterable[str]
    observed: Iterable[str] = ()  # the columns of a fit's data


@dataclass(frozen=True)
class Column:
    """A kind of column, such as `eq_{}`, or with a `subject` one column of that kind, such as `eq_I`.

    Until a table is written its values are floats, with NaN for null. Text is then a place among the `words`.
    """

    pattern: str
    label: str = ""  # in pictures; by default the name
    about: tuple[str, ...] = ()  # the fields of Names that hold its subjects
    type: Literal["float64", "int64", "bool", "string"] = "float64"
    words: tuple[str, ...] = ()
    word_of: Callable[[Any], str] = str  # of a value, for text without `words`
    # What holds it: the accuracy of steady states, a simulation's tolerance, or nothing.
    tolerance: Literal["steady", "simulated", "none"] = "steady"
    has_derivative: bool = True
    is_stored: bool = True  # or else only the formulas of other columns read it
    summary: Literal["always", "if infected", "never"] = "always"
    subject: str = ""

    @property
    def name(self) -> str:
        return self.pattern.replace("{}", self.subject)

    @property
    def kind(self) -> "Column":
        return self.of("")

    @property
    def title(self) -> str:
        return self.label.replace("{}", self.subject) or self.name

    @property
    def is_of_one_group(self) -> bool:
        """Whether it stands beside a total, as `eq_I[old]` does."""
        return self.subject.endswith("]") and not {"parameters", "observed"} & set(self.about)

    def of(self, subject: str) -> "Column":
        return replace(self, subject=subject)


def text(pattern: str, words: tuple[str, ...] = (), **fields: object) -> Column:
    """Without `words` its values are texts, or codes for `word_of`. An empty text or a 0 is null."""
    return Column(pattern, type="string", words=words, has_derivative=False, **fields)  # type: ignore[arg-type]


def each(kinds: Iterable[Column], names: Names) -> list[Column]:
    """Every column of these kinds."""
    return [
        kind.of(subject)
        for kind in kinds
        for subject in (
            [word for field in kind.about for word in getattr(names, field)] if kind.about else [""]
        )
    ]


def refuse_twins(*names: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(
                f"two columns of the results would be called '{name}'. Rename a column, flow, compartment or parameter"
            )


STATUS = text("status", STATUSES)
CAUSE = text("{}cause", word_of=phrase_of, summary="never")


def cause_beside(names: Iterable[str]) -> Column:
    """The column `cause`, which is `status_cause` where one of the other columns already has that name."""
    taken, column = {name.casefold() for name in names}, CAUSE  # readers such as DuckDB ignore case
    while column.name in taken:
        column = CAUSE.of(f"status_{column.subject}")
    return column
