"""The few lines that tell a modeller what a sweep found."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from jaxepi.causes import remedy_for
from jaxepi.fit.columns import WARNING
from jaxepi.question.column import CAUSE, STATUS, Column
from jaxepi.results.catalogue import STATUS_COLUMNS, columns_of
from jaxepi.results.tally import Tally
from jaxepi.steady.columns import CRITICAL, CRITICAL_SIDE, CRITICAL_STATUS, R0

_MOST_LINES = 24
_MOST_CAUSES = 8
_MOST_RANKINGS = 6
_MOST_RANKED = 8


def counted(count: int, noun: str = "point") -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def plain(text: object) -> str:
    """Users' text, without the control characters that a terminal would act on."""
    return "".join(character if character.isprintable() else " " for character in str(text))


def findings(tally: Tally, record: Mapping[str, Any]) -> list[str]:
    """A line for each main column: its range over the points that are ok, or its counts."""
    columns, infected, rows = [*columns_of(record).values()], record["sweep"]["model"]["infected"], []
    for column in columns[columns.index(STATUS) :]:
        name = column.name
        if column.summary == "never" or (column.summary == "if infected" and column.subject not in infected):
            continue
        if column.is_of_one_group:
            continue
        if column.type == "bool":
            stable = tally.words.get(name, Counter())
            rows.append((name, f"at {stable['True']:,} of {counted(stable.total())}"))
        elif name in tally.words:
            rows.append((name, _listing(tally.words[name])))
        else:
            rows.append((name, _range(tally, name) + _remark(tally, column)))
    width = max(len(name) for name, _ in rows[:_MOST_LINES])
    lines = [plain(f"  {name:<{width}}  {said}") for name, said in rows[:_MOST_LINES]]
    if len(rows) > _MOST_LINES:
        lines.append(f"  and {counted(len(rows) - _MOST_LINES, 'more column')}")
    if example := next((column.name for column in columns if column.is_of_one_group), None):
        lines.append(plain(f"  These are totals. Each group has columns of its own, such as {example}."))
    return lines


def cautions(tally: Tally, record: Mapping[str, Any]) -> list[str]:
    """What must be said even in a quiet run."""
    lines, found = [], []
    for name in (column.name for column in STATUS_COLUMNS):
        if others := _not_ok(tally, name):
            share = f"{others.total():,} of {counted(tally.points)}"
            lines.append(plain(f"Warning: {name} is not ok at {share}: {_listing(others)}."))
            lines += _causes(tally, record) if name == STATUS.name else []
    for text, count in tally.words.get(WARNING.name, Counter()).most_common(3):
        found.append(f"the fit at {counted(count)}: {text}")
    if tally.persisting and not tally.bistable and _starts_with_cases(record["sweep"]):
        found.append(
            f"at {counted(tally.persisting)} there is an endemic state although R0 < 1. In a closed population "
            "R0 leaves out the infected in `initial`, and eq_ counts them. Start with fewer, or none"
        )
    elif tally.persisting:
        found.append(
            f"backward bifurcation: at {counted(tally.persisting)} the disease can persist although R0 < 1 "
            "(see endemic_states). There the critical rate is not enough to end it."
        )
    return lines + [plain(f"Warning: {text}") for text in (*found, *record.get("warnings", ()))]


def _starts_with_cases(sweep: Mapping[str, Any]) -> bool:
    initial = sweep.get("simulate", {}).get("initial") or ()
    return any(key.partition("[")[0] in sweep["model"]["infected"] for key in initial)


def _causes(tally: Tally, record: Mapping[str, Any]) -> list[str]:
    """The commonest causes, each with what to try."""
    names = (name for name, column in columns_of(record).items() if column.kind == CAUSE)
    causes = _by_count(tally.words.get(next(names, ""), Counter()))
    lines = [
        plain(f"  {counted(n)}: {cause}. {remedy_for(cause)}".rstrip()) for cause, n in causes[:_MOST_CAUSES]
    ]
    if len(causes) > _MOST_CAUSES:
        lines.append(f"  and {counted(len(causes) - _MOST_CAUSES, 'more cause')}")
    return lines


def fallback(cause: str) -> str:
    return plain(f"Warning: the native engine left some work to XLA, which is slower. The cause: {cause}.")


def rankings(table: pa.Table) -> list[str]:
    """The parameters in order of influence, for each output and combination."""
    index = "prcc" if "prcc" in table.column_names else "ST"
    carried = table.column_names[: table.column_names.index("output")]
    size = len(set(table["parameter"].to_pylist()))
    lines = []
    for start in range(0, min(table.num_rows, _MOST_RANKINGS * size), size):
        rows = table.slice(start, size).to_pylist()
        first = rows[0]
        where = ", ".join(f"{name} = {_shown(first[name])}" for name in carried)
        ranked = sorted((row for row in rows if row[index] is not None), key=lambda row: -abs(row[index]))
        listing = ", ".join(f"{row['parameter']} {row[index]:.2f}" for row in ranked[:_MOST_RANKED])
        left_out = f" ({counted(first['points_left_out'])} left out)" if first["points_left_out"] else ""
        title = f"Sensitivity of {first['output']}{f' at {where}' if where else ''}, by {index}"
        lines.append(plain(f"{title}: {listing or 'no value'}{left_out}"))
    if table.num_rows > _MOST_RANKINGS * size:
        lines.append(f"and {counted(table.num_rows // size - _MOST_RANKINGS, 'more ranking')} in the table")
    return lines


def _range(tally: Tally, name: str) -> str:
    if name not in tally.ranges:
        return "no value"
    low, high = map(_shown, tally.ranges[name])
    return low if low == high else f"{low} to {high}"


def _remark(tally: Tally, column: Column) -> str:
    name = column.name
    if column == R0 and tally.points > 1 and name in tally.ranges:
        return f"; below 1 at {counted(tally.below_one)}"
    if column.kind != CRITICAL:
        return ""
    others = _not_ok(tally, CRITICAL_STATUS.of(column.subject).name)
    sides = tally.words.get(CRITICAL_SIDE.of(column.subject).name, Counter())
    side = f"; R0 < 1 lies {min(sides)} it" if len(sides) == 1 and name in tally.ranges else ""
    return side + (f"; {_listing(others)}" if others else "")


def _not_ok(tally: Tally, name: str) -> Counter[str]:
    return Counter({word: n for word, n in tally.words.get(name, {}).items() if word != "ok"})


def _by_count(counts: Counter[str]) -> list[tuple[str, int]]:
    return sorted(counts.items(), key=lambda item: (-item[1], item[0]))


def _listing(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {word}" for word, count in _by_count(counts))


def _shown(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def in_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
