"""A flow, and how one is read from its description."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jaxepi.errors import InputError, located, refuse_unknown_keys, suggestion
from jaxepi.model.expression import Expr
from jaxepi.model.parse import check_name, parse

KINDS = ("rate", "total", "after", "fraction")
MAX_PULSE_TIMES = 1000


@dataclass(frozen=True)
class Flow:
    """People moving from `source` (None for a birth) to `target` (None for a death)."""

    source: str | None
    target: str | None
    kind: str  # one of KINDS: what `amount` is
    amount: Expr
    name: str | None = None
    times: tuple[Expr, ...] = ()  # of a pulse: each time, or the first and the period
    repeats: bool = False
    entry: int = 0  # its place in the model's list, from 1; an entry may give a flow from several sources
    text: str = field(default="", compare=False)

    @property
    def place(self) -> str:
        return f"flow {self.entry} ({self.source or 'birth'} to {self.target or 'death'})"

    @property
    def formulas(self) -> tuple[Expr, ...]:
        return self.amount, *self.times

    def mapped(self, change: Callable[[Expr], Expr]) -> "Flow":
        return replace(self, amount=change(self.amount), times=tuple(map(change, self.times)))


def tree_of(value: Any) -> Expr:
    """The tree of a number, a formula or a Python function."""
    if not callable(value):
        return parse(value)
    from jaxepi.model.functions import traced  # JAX is not needed to read or show a model file

    return traced(value)


def read_flow(flow: Any, compartments: Sequence[str], entry: int) -> tuple[Flow, ...]:
    """One flow for each compartment in the description's `from`."""
    with located(f"flow {entry}"):
        if not isinstance(flow, Mapping):
            raise InputError('expected a table such as { from = "S", to = "I", rate = "beta*I" }')
        refuse_unknown_keys(flow, ("from", "to", "name", *KINDS, "first", "every", "at"))
        kinds = [kind for kind in KINDS if kind in flow]
        if len(kinds) != 1:
            raise InputError("a flow has exactly one of rate, total, after and fraction")
        kind, target, sources = kinds[0], flow.get("to"), flow.get("from")
        sources = list(sources) if isinstance(sources, list | tuple) and sources else [sources]
        for end in (*sources, target):
            if end is not None and end not in compartments:
                raise InputError(f"{end!r:.60} is not a compartment. {suggestion(str(end), compartments)}")
        if None in sources and (target is None or kind != "total"):
            raise InputError("a flow with no `from` is a birth: it needs `to`, and a `total`")
        if "name" in flow:
            check_name(flow["name"])
            if flow["name"] in compartments:
                raise InputError(
                    f"the name '{flow['name']}' is a compartment's, and their columns would clash"
                )
        with located(kind):
            amount = tree_of(flow[kind])
        times = tuple(map(parse, _pulse_times(flow)))
        text = flow[kind] if isinstance(flow[kind], str) else ""
        return tuple(
            Flow(source, target, kind, amount, flow.get("name"), times, "every" in flow, entry, text)
            for source in dict.fromkeys(sources)
        )


def _pulse_times(flow: Mapping[str, Any]) -> Sequence[Any]:
    given = [key for key in ("first", "every", "at") if key in flow]
    if "fraction" not in flow:
        if given:
            raise InputError(f"`{given[0]}` belongs to a pulse, which has a `fraction`")
        return ()
    if given == ["first", "every"]:
        return flow["first"], flow["every"]
    if (
        given != ["at"]
        or not isinstance(flow["at"], list | tuple)
        or not 1 <= len(flow["at"]) <= MAX_PULSE_TIMES
    ):
        raise InputError(
            f"a pulse needs `first` and `every`, or `at` with a list of 1 to {MAX_PULSE_TIMES} times"
        )
    return flow["at"]
