"""Running a case through jaxepi, and measuring each point against its reference."""

import functools
import hashlib
import json
import math
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxepi
from benchmarks import reference
from benchmarks.errors import gap
from benchmarks.honesty.case import Case
from benchmarks.reference import floquet, groups, rest, steps
from benchmarks.reference.steps import Columns

ENGINES = ("xla", "native")
_FINER = 100  # a reference must be sure to this fraction of the tolerance
_OF_THRESHOLDS = 1e-6  # the tolerance of the columns that [outputs] gives


class Outcome(NamedTuple):
    model: str
    engine: str
    point: int
    status: str
    error: float | None = None  # in tolerances; None unless the point is ok and its reference is sure
    column: str = ""  # where that error is
    fallback: str = ""  # why XLA did work that was the native engine's, if it did


class Verdict(NamedTuple):
    """Every point that the cases hold is valid, so each should be ok."""

    points: int
    ok: float
    within: float  # the share of the measured points within one tolerance
    worst: float
    unmeasured: int  # ok points whose reference is not sure enough, as in chaos
    fallen_back: int  # points that did not test the engine that they were meant for

    @classmethod
    def of(cls, outcomes: Sequence[Outcome]) -> "Verdict":
        ok = sum(outcome.status == "ok" for outcome in outcomes)
        errors = [outcome.error for outcome in outcomes if outcome.error is not None]
        within = sum(error <= 1 for error in errors) / max(len(errors), 1)
        worst, fallen_back = max(errors, default=0.0), sum(bool(outcome.fallback) for outcome in outcomes)
        return cls(len(outcomes), ok / len(outcomes), within, worst, ok - len(errors), fallen_back)

    @property
    def holds(self) -> bool:
        return (
            self.ok >= 0.99
            and self.within >= 0.99
            and self.worst <= 3
            and self.unmeasured <= self.points / 100
            and not self.fallen_back
        )


def judge(case: Case, engines: Sequence[str] = ENGINES, cache: Path | None = None) -> Iterator[list[Outcome]]:
    """The outcomes on each engine, as soon as it has run. Each point's reference is solved once for all of them."""
    accuracy = _tolerance(case) / _FINER

    @functools.cache
    def expected(index: int) -> Columns | None:
        try:
            columns, doubt = _remembered(case, index, accuracy, cache)
        except ArithmeticError:
            return None
        return None if doubt > accuracy else columns

    for engine in engines:
        yield _on_engine(case, engine, expected)


def _tolerance(case: Case) -> float:
    return case.sweep["simulate"].get("tolerance", 1e-4)


def _on_engine(case: Case, engine: str, expected: Callable[[int], Columns | None]) -> list[Outcome]:
    """`expected` gives a point's reference, or None if that is not sure enough."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            results = jaxepi.run(case.sweep, folder, quiet=True, engine=engine)
        except Exception as error:  # one model's failure is a finding, and must not hide the others'
            status = f"{type(error).__name__}: {str(error).strip().splitlines()[0] if str(error) else ''}"
            return [Outcome(case.name, engine, index, status) for index in range(len(case.points))]
        points, trajectories = results.points, results.trajectories
        fallback = fallback_in(results.record, case) if engine == "native" else ""
    outcomes = []
    for index, row in enumerate(points.to_dict("records")):
        status, error, column = row["status"], None, ""
        if status != "ok" and isinstance(row.get("cause"), str):
            status += f" ({row['cause']})"
        if status == "ok" and (right := expected(index)) is not None:
            found = row | trajectories[trajectories["point"] == index].to_dict("list")
            error, column = max(
                (_error(case, index, name, found[name], right) / _allowed(case, name), name) for name in right
            )
        outcomes.append(Outcome(case.name, engine, index, status, error, column, fallback))
    return outcomes


def fallback_in(record: Mapping[str, Any], case: Case) -> str:
    """What a native run left to XLA. Periodic thresholds always go there, and nothing else of a case should."""
    if record["fallbacks"]:
        return record["fallbacks"][0]
    if "native" not in record["engines"] or ("xla" in record["engines"] and not case.period):
        return "a kernel went to XLA with no cause given"
    return ""


def _allowed(case: Case, column: str) -> float:
    return _OF_THRESHOLDS if column.startswith(("R0", "growth_", "dfe_", "eq_")) else _tolerance(case)


def _error(case: Case, index: int, name: str, found: Any, expected: Columns) -> float:
    values = np.atleast_1d(np.array(found, float)) / (case.units[name][index] if name in case.units else 1)
    if name == "growth_rate":  # which is 0 at the threshold, so it is measured against the horizon too
        least = 1 / case.times[-1]
        return gap(np.append(values, least), np.append(expected[name], least))
    return gap(values, expected[name]) if values.shape == expected[name].shape else math.inf


def expected_at(case: Case, index: int, accuracy: float) -> tuple[Columns, float]:
    """A point's right columns in the units of the equations, and a bound on their error."""
    point, equations, has_rt = case.points[index], case.equations, case.sweep["simulate"].get("rt")
    states = {state: [state] for state in equations.expanded()[0]} if has_rt else {}
    solved, doubt = steps.trajectory(
        replace(equations, columns=equations.columns | states), point, case.times, accuracy, case.peaks
    )
    columns = {name: values for name, values in solved.items() if name not in states}
    if has_rt:
        columns["Rt"] = floquet.rt(equations, point, case.times, solved)
    if case.period:
        return columns | floquet.thresholds(equations, point, case.period), doubt
    steady = groups.steady if equations.forces else rest.steady
    return columns | (steady(equations, point) if "outputs" in case.sweep else {}), doubt


def _remembered(case: Case, index: int, accuracy: float, cache: Path | None) -> tuple[Columns, float]:
    if cache is None:
        return expected_at(case, index, accuracy)
    solvers = [path.read_text() for path in sorted(Path(reference.__file__).parent.glob("*.py"))]
    question = case.equations, case.points[index], case.times.tolist(), case.peaks, list(case.sweep), accuracy
    path = cache / f"{hashlib.sha256(repr((solvers, question)).encode()).hexdigest()[:24]}.json"
    try:
        columns, doubt = json.loads(path.read_text())
    except (OSError, ValueError):  # missing, or cut short
        columns, doubt = expected_at(case, index, accuracy)
        cache.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps([columns, doubt], default=np.ndarray.tolist))
    return {name: np.array(values) for name, values in columns.items()}, doubt
