"""The entries of `observe`, and their formulas as they read for one group or one age.

Formulas are rewritten as text, because sweep.json stores them so. They are parsed and checked afterwards, as any is.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxepi.errors import InputError
from jaxepi.files.bands import Band
from jaxepi.model import Model
from jaxepi.model.expression import names_in
from jaxepi.model.strata import SUBSCRIPTS, Stratum, subscripts_of
from jaxepi.question import values

LOSSES = ("least_squares", "poisson", "negative_binomial", "binomial")

# A name with its subscripts. A quoted label is matched only to be passed over.
_NAME = rf'"[^"]*"|(?P<integral>\bintegral\s*\(\s*)?(?<![\w.])(?P<word>[^\W\d²³][^\W²³]*)(?:\s*(?P<at>{SUBSCRIPTS}))?'
# One age is read as a band this narrow, relative to it: the error is then far below a fit's tolerance.
_NARROW = 1e-6


class Observed(NamedTuple):
    expected: str  # the formula
    loss: str
    out_of: str | None = None  # the column of those tested
    cumulative: bool | None = None  # in place of the section's

    @classmethod
    def of(cls, entry: str | Mapping[str, Any], loss: str) -> "Observed":
        """`loss` is the section's, which holds unless the entry has its own."""
        given: Any = {"expected": entry} if isinstance(entry, str) else entry
        found = cls(**{"loss": "binomial" if "out_of" in given else loss, **given})
        if (found.loss == "binomial") != bool(found.out_of):
            raise InputError(
                "the binomial loss and `out_of` go together, as in "
                '{ positive = { expected = "R/N", loss = "binomial", out_of = "tested" } }'
            )
        return found

    def entry(self, loss: str) -> str | dict[str, Any]:
        """As it is stored in a section that has this loss, once its running totals are gone."""
        if self.loss == loss and not self.out_of:
            return self.expected
        return {"expected": self.expected, "loss": self.loss} | (
            {"out_of": self.out_of} if self.out_of else {}
        )


def read_loss(given: Any) -> str:
    return values.one_of(*LOSSES)(str(given).strip().replace(" ", "_").replace("-", "_"))


def read_observe(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not given:
        raise InputError('needs a formula for each data column, such as { in_bed = "I" }')
    readers: dict[str, values.Reader[Any]]
    readers = {"expected": values.text, "loss": read_loss, "out_of": values.text, "cumulative": values.flag}

    def read(entry: Any) -> Any:
        return (
            values.fields(entry, readers, ("expected",)) if isinstance(entry, Mapping) else values.text(entry)
        )

    return values.by_name(read)(given)


def words_in(formula: str) -> set[str]:
    return {found["word"] for found in re.finditer(_NAME, formula) if found["word"]}


def counts_a_flow(formula: str, model: Model) -> bool:
    return not words_in(formula).isdisjoint(model.flow_names)


def free_strata(formula: str, model: Model) -> list[Stratum]:
    """The strata that stand as subscripts and are not summed over. Each row says which of their groups is meant."""
    used = {
        text for found in re.finditer(_NAME, formula) if found["at"] for text in subscripts_of(found["at"])
    }
    summed = re.findall(r"\bfor\s+(\w+)\s+in\b", formula)
    return [one for one in model._strata if one.name in used and one.name not in summed]


def for_group(formula: str, labels: Mapping[str, str]) -> str:
    """With a label in place of each of these strata.

    >>> for_group("R[age]/sum(N[age, h] for h in town)", {"age": "0-4"})
    'R["0-4"]/sum(N["0-4", h] for h in town)'
    """

    def picked(found: re.Match[str]) -> str:
        if not found["at"]:
            return found[0]
        texts = (f'"{labels[text]}"' if text in labels else text for text in subscripts_of(found["at"]))
        return f"{found['integral'] or ''}{found['word']}[{', '.join(texts)}]"

    return _rewritten(formula, picked) if labels else formula


def without_prefix(formula: str, model: Model) -> str:
    """With R for eq_R, as the results call a compartment or a flow at equilibrium."""
    own = {*model._words, *model.compartments, *model.flow_names}
    spelt = {f"eq_{word}" for word in (*model.compartments, *model.flow_names)} - own
    return _rewritten(formula, lambda found: found[0].replace("eq_", "", found["word"] in spelt))


def at_age(formula: str, band: Band, model: Model) -> str:
    """With each compartment as its people in a band of ages, or as its density if the band has no width."""
    low, end = band[:2]
    if low == end:
        width = _NARROW * (low or 1)
        weight = f"({low!r} <= a < {low + width!r})/{width!r}"
    else:
        weight = f"{low!r} <= a" + f" < {end!r}" * (end < float("inf"))
    reading = _reading_compartments(model)

    def of_age(found: re.Match[str]) -> str:
        word = found["word"]
        if found["integral"]:
            return found[0]
        if word in model.compartments:
            return f"integral({found[0]}, {weight})"
        # N = "S + I + R" is people too. Anything else, such as a force of infection, is not a matter of one age.
        if isinstance(text := model.parameters.get(word), str) and all(
            term.strip() in model.compartments for term in text.split("+")
        ):
            return f"({_rewritten(text, of_age)})"
        if word in reading or word in model.flow_names:
            raise InputError(
                f"with `ages`, a compartment is its people of a row's age, and '{word}' is of all ages. "
                "Write it out in compartments, with integral(X, weight) for any that is meant over all ages"
            )
        return found[0]

    return _rewritten(formula, of_age)


def _rewritten(formula: str, rule: Callable[[re.Match[str]], str]) -> str:
    return re.sub(_NAME, lambda found: rule(found) if found["word"] else found[0], formula)


def _reading_compartments(model: Model) -> set[str]:
    """The parameters that read a compartment's size, directly or through others."""
    reads: dict[str, set[str]] = {}
    for one in (one for definitions in model._definitions.values() for one in definitions):
        reads.setdefault(one.key.word, set()).update(names_in(one.tree))
    found = set(model.compartments)
    while more := {word for word, names in reads.items() if word not in found and names & found}:
        found |= more
    return found - set(model.compartments)
