"""A flow, and how one is read from its description."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jaxepi.errors import InputError, located, refuse_unknown_keys, suggestion
from jaxepi.model.expression import Expr
from jaxepi.model.indexed import index
from jaxepi.model.parse import check_name, parse
from jaxepi.model.stays import read_stay
from jaxepi.model.strata import Index, Stratum, split
from jaxepi.model.subscripts import loops, own_indices, subscripts

KINDS = ("rate", "total", "after", "fraction")
MAX_PULSE_TIMES = 1000


@dataclass(frozen=True)
class Route:
    """Where those who leave one group arrive. `across.arriving` follows it."""

    source: tuple[Stratum, ...]
    target: tuple[Stratum, ...]
    subscripts: tuple[Expr, ...]  # of the target: a position, the source's own index, or a further index
    # With further indices: the terms of the amount, each beside an array with an axis for each of those indices.
    parts: tuple[tuple[Expr, Expr], ...] = ()

    def mapped(self, change: Callable[[Expr], Expr]) -> "Route":
        return replace(self, parts=tuple((change(term), change(spread)) for term, spread in self.parts))


@dataclass(frozen=True)
class WrittenFlow:
    """People moving from `source` (None for a birth) to `target` (None for a death)."""

    source: str | None
    target: str | None
    kind: str  # what `amount` is: one of KINDS, or "dose" for a fraction that moves at an age
    amount: Expr
    name: str | None = None
    # Of a pulse: each time, or the first and the period. Of a dose: its age. Of a stay: its mean and sd.
    times: tuple[Expr, ...] = ()
    repeats: bool = False
    entry: int = 0  # its place in the model's list, from 1; an entry may give a flow from several sources
    text: str = field(default="", compare=False)
    keeps_age: bool = False
    source_at: tuple[Expr, ...] = ()  # subscripts, as written
    target_at: tuple[Expr, ...] = ()
    loops: tuple[Index, ...] = ()  # the indices of its `for`
    route: Route | None = None  # once it is routed, unless people stay in their group

    @property
    def place(self) -> str:
        return flow_place(self.entry, self.source, self.target)

    @property
    def formulas(self) -> tuple[Expr, ...]:
        return self.amount, *self.times

    def mapped(self, change: Callable[[Expr], Expr]) -> "WrittenFlow":
        route = self.route and self.route.mapped(change)
        return replace(self, amount=change(self.amount), times=tuple(map(change, self.times)), route=route)


def flow_place(entry: int, source: str | None, target: str | None) -> str:
    """How a message names a flow, whether as written or lowered."""
    return f"flow {entry} ({source or 'birth'} to {target or 'death'})"


def tree_of(value: Any) -> Expr:
    """The tree of a number, a formula or a Python function."""
    if not callable(value):
        return parse(value)
    from jaxepi.model.functions import traced  # JAX is not needed to read or show a model file

    return traced(value)


def read_flow(
    flow: Any, compartments: Mapping[str, Sequence[Stratum]], strata: Sequence[Stratum], entry: int
) -> tuple[WrittenFlow, ...]:
    """One flow for each compartment in the description's `from`."""
    with located(f"flow {entry}"):
        if not isinstance(flow, Mapping):
            raise InputError('expected a table such as { from = "S", to = "I", rate = "beta*I" }')
        refuse_unknown_keys(
            flow, ("from", "to", "name", *KINDS, "first", "every", "at", "at_age", "keep_age", "for")
        )
        kinds = [kind for kind in KINDS if kind in flow]
        if len(kinds) != 1:
            raise InputError("a flow has exactly one of rate, total, after and fraction")
        kind, target, sources = kinds[0], flow.get("to"), flow.get("from")
        sources = list(sources) if isinstance(sources, list | tuple) and sources else [sources]
        with located("for"):
            further = loops(flow["for"], strata) if "for" in flow else ()
        indices = own_indices(strata) | {one.variable: one for one in further}
        ends = dict.fromkeys(_end(source, compartments, indices) for source in sources)
        target, target_at = _end(target, compartments, indices)
        keeps_age = flow.get("keep_age")
        if keeps_age is not None and (not isinstance(keeps_age, bool) or None in (*sources, target)):
            raise InputError("keep_age is true or false, on a flow that has both `from` and `to`")
        if None in sources and (target is None or kind != "total"):
            raise InputError("a flow with no `from` is a birth: it needs `to`, and a `total`")
        if "name" in flow:
            check_name(flow["name"])
            if flow["name"] in compartments:
                raise InputError(
                    f"the name '{flow['name']}' is a compartment's, and their columns would clash"
                )
        with located(kind):
            is_stay = kind == "after" and isinstance(flow[kind], Mapping)
            amount, moments = read_stay(flow[kind]) if is_stay else (tree_of(flow[kind]), ())
        times = (*map(parse, _pulse_times(flow)), *moments)
        text = flow[kind] if isinstance(flow[kind], str) else ""
        kind = "dose" if "at_age" in flow else "rate" if is_stay else kind
        alike = WrittenFlow(None, target, kind, amount, flow.get("name"), times)
        alike = replace(
            alike, repeats="every" in flow, entry=entry, text=text, target_at=target_at, loops=further
        )
        return tuple(
            replace(
                alike,
                source=source,
                source_at=at,
                keeps_age=source == target and at != target_at if keeps_age is None else keeps_age,
            )
            for source, at in ends
        )


def _end(
    written: Any, compartments: Mapping[str, Sequence[Stratum]], indices: Mapping[str, Index]
) -> tuple[str | None, tuple[Expr, ...]]:
    """A flow's `from` or `to`, and its subscripts. A bare name stands for every group."""
    if written is None:
        return None, ()
    word, texts = split(written)
    if not isinstance(word, str) or word not in compartments:
        raise InputError(f"{word!r:.60} is not a compartment. {suggestion(str(word), compartments)}")
    if texts is None:
        return word, tuple(index(stratum.own) for stratum in compartments[word])
    return word, subscripts(word, texts, compartments[word], indices)


def _pulse_times(flow: Mapping[str, Any]) -> Sequence[Any]:
    given = [key for key in ("first", "every", "at", "at_age") if key in flow]
    if "fraction" not in flow:
        if given:
            raise InputError(f"`{given[0]}` belongs to a pulse, which has a `fraction`")
        return ()
    if given == ["at_age"]:
        return (flow["at_age"],)
    if given == ["first", "every"]:
        return flow["first"], flow["every"]
    if (
        given != ["at"]
        or not isinstance(flow["at"], list | tuple)
        or not 1 <= len(flow["at"]) <= MAX_PULSE_TIMES
    ):
        raise InputError(
            f"a pulse needs `first` and `every`, or `at` with a list of 1 to {MAX_PULSE_TIMES} times, or `at_age`"
        )
    return flow["at"]
