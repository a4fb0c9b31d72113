"""A flow as a term in the equation of one group, with the subscripts that its author wrote."""

import re
from collections.abc import Mapping, Sequence

from jaxepi.model.expression import Expr, constant
from jaxepi.model.flows import WrittenFlow
from jaxepi.model.strata import SUBSCRIPTS, Index, Stratum

Shifts = Mapping[str, tuple[str, int]]  # for an index: the one in its place, and what is added to that


def _shifted(variable: str, offset: int) -> str:
    return f"{variable}{offset:+}" if offset else variable


def subscripted(word: str, strata: Sequence[Stratum], at: Sequence[Expr]) -> str:
    texts = [
        _label(stratum, one) if one.op == "constant" else _shifted(one.data[0].variable, one.data[1])
        for stratum, one in zip(strata, at, strict=True)
    ]
    return f"{word}[{', '.join(texts)}]" if texts else word


def _label(stratum: Stratum, position: Expr) -> str:
    label = stratum.labels[int(position.data)]
    return label if re.fullmatch(r"\w+", label) else f'"{label}"'


def summed(text: str, variables: Sequence[tuple[str, Stratum]]) -> str:
    loops = "".join(f" for {variable} in {stratum.name}" for variable, stratum in variables)
    return f"sum({text}{loops})" if loops else text


def indices_of(flow: WrittenFlow, text: str, strata: Sequence[Stratum]) -> list[Index]:
    """Those that a flow stands for, if `text` is its amount."""
    ends = [one.data[0] for one in (*flow.source_at, *flow.target_at) if one.op == "index"]
    words = set(re.findall(r"\w+", re.sub(r"\bin\s+\w+|\"[^\"]*\"", "", text)))
    words -= set(re.findall(r"\bfor\s+(\w+)", text))
    return list(dict.fromkeys((*ends, *flow.loops, *(one.own for one in strata if one.name in words))))


def has_target(flow: WrittenFlow) -> list[str]:
    """The tests that leave out the groups from which a move such as `age+1` leads nowhere."""
    tests = []
    for index, offset in (one.data for one in flow.target_at if one.op == "index" and one.data[1]):
        if index.is_own:
            last = constant(
                max(len(index.stratum) - offset, 0) if offset > 0 else min(-offset, len(index.stratum)) - 1
            )
            tests.append(f"({index.variable} {'<' if offset > 0 else '>'} {_label(index.stratum, last)})")
    return tests


def seen_from(text: str, indices: Sequence[Index], strata: Sequence[Stratum], at: Sequence[Expr]) -> str:
    """A flow's term in the equation of its source or its target, which has these `strata` and subscripts."""
    shifts: dict[str, tuple[str, int]] = {}
    tests = []
    for stratum, one in zip(strata, at, strict=True):
        if one.op == "constant":
            tests.append(f"({stratum.name} == {_label(stratum, one)})")
        else:
            shifts[one.data[0].variable] = stratum.name, -one.data[1]
    # An index that is summed over gives up its name if the equation needs that.
    taken, spare = {one.name for one in strata}, [old for old, (new, _) in shifts.items() if old != new]
    loops = []
    for index in (index for index in indices if index.variable not in shifts):
        new = (
            index.variable if index.variable not in taken else spare.pop() if spare else f"{index.variable}'"
        )
        shifts[index.variable] = new, 0
        loops.append((new, index.stratum))
    return "*".join([*tests, summed(_renamed(text, shifts), loops)])


def _renamed(text: str, shifts: Shifts) -> str:
    def subscript(found: re.Match[str]) -> str:
        if found[1] not in shifts:
            return found[0]
        variable, offset = shifts[found[1]]
        return _shifted(variable, offset + int((found[2] or "0").replace(" ", "")))

    def piece(found: re.Match[str]) -> str:
        if found[0].startswith("["):
            return re.sub(r'"[^"]*"|(\w+)( *[-+] *[0-9]+)?', subscript, found[0])
        variable, offset = shifts.get(found[0], (found[0], 0))
        return f"({_shifted(variable, offset)})" if offset else variable

    return re.sub(rf"{SUBSCRIPTS}|\bin\s+\w+|\w+", piece, text)
