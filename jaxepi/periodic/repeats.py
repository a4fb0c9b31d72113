"""Whether a model repeats after its period: tested in every kernel, and before a run where that is possible."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxepi.equations.flows import Flow, Pulse
from jaxepi.errors import InputError
from jaxepi.model import algebra
from jaxepi.model.expression import ONE, PROFILES, ROUNDINGS, TIME, ZERO, Expr, constant, rewrite, walk

Evaluate = Callable[[Expr, Any], Any]  # a formula at some times

_SHARES = np.arange(1, 13) * 0.6180339887 % 1
_LAPS = np.array([1.0, 37.0])[:, None]  # periods later
_USUAL = 0.7  # stands for a number that is not known before the run


def parts_in_time(formulas: Iterable[Expr]) -> Iterator[Expr]:
    """The largest parts that read `t` and the parameters of one group, and nothing else."""
    seen, stack = set(), list(formulas)
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            if node.has_state or node.has_age or not all(index.is_own for index in node.indices):
                stack += node.args
            elif node.has_time:
                yield node


def is_series(node: Expr) -> bool:
    return node.op in PROFILES and node.has_time


def lead_of(series: Expr) -> Expr:
    """The `c` of a series that is read at `t + c`."""
    line = algebra.linear_terms(series.args[0], [TIME])
    if not line or line.get(TIME) is not ONE:
        raise InputError("period: a series must be read at the time `t` itself")
    return line.get(ONE, ZERO)


class Misfit(NamedTuple):
    """By how much something fails to repeat, as shares of its size."""

    place: str
    shares: Any
    reads: tuple[Expr, ...]  # what decides whether it repeats


def misfits(flow: Flow, period: Any, evaluate: Evaluate, more: Any, xp: Any) -> Iterator[Misfit]:
    """`more` are times at which to look, beside a few that are spread over the period. `xp` is NumPy or JAX's."""
    if isinstance(flow, Pulse):
        count = period / evaluate(flow.times[1], xp.zeros(1))
        yield Misfit(flow.place, 1 - xp.maximum(xp.round(count), 1) / count, flow.times[1:])
    parts = flow.route.parts if flow.route else ()
    for part in parts_in_time([flow.amount, *(formula for pair in parts for formula in pair)]):
        for series in filter(is_series, walk(part)):
            yield Misfit(flow.place, _series_misfit(series, period, evaluate, xp), series.args)
        part = rewrite(part, lambda node: constant(_USUAL) if is_series(node) else node)
        if not part.has_time:
            continue
        # A single window or bump could lie between all other samples.
        marks = [*algebra.breakpoints([part], TIME)[0], *algebra.landmarks([part], TIME)]
        around = [evaluate(mark, xp.zeros(2)) + xp.asarray([-1.37e-4, 1.37e-4]) * period for mark in marks]
        times = xp.concatenate([xp.asarray(_SHARES) * period, more, *around])
        now, later = evaluate(part, times), evaluate(part, (times + xp.asarray(_LAPS) * period).ravel())
        change = (later.reshape(len(_LAPS), -1) - now) / xp.asarray(_LAPS)
        turning = (node for node in walk(part) if node.op in ("sin", "cos", "call", *ROUNDINGS))
        reads = tuple(node for node in turning if node.has_time) or (part,)
        yield Misfit(flow.place, change / xp.maximum(xp.abs(now).max(), 1e-30), reads)


def _series_misfit(series: Expr, period: Any, evaluate: Evaluate, xp: Any) -> Any:
    """Its rows must cover the first period, and any others must say the same."""
    knots, levels = map(np.array, series.data)
    gaps = np.diff(knots) if len(knots) > 1 else np.array([np.inf])
    lead = evaluate(lead_of(series), xp.zeros(1))
    is_short = (knots[0] - gaps[0] > lead) | (knots[-1] + 1.2 * gaps[-1] < period + lead)
    inside = xp.asarray(np.append(knots[:-1] + 0.4813 * np.diff(knots), knots[-1] + 1e-6 * gaps.min())) - lead
    inside = inside[: len(knots) - (series.op == "lines" or len(knots) == 1)]
    change = evaluate(series, inside) - evaluate(series, inside - period * xp.floor(inside / period))
    return xp.concatenate([1.0 * is_short, change / max(np.abs(levels).max(), 1e-30)])


def at_defaults(defaults: Mapping[str, Any]) -> Evaluate:
    """Evaluates in NumPy, so that reading a sweep starts no device. What it cannot know, it guesses."""

    def evaluate(formula: Expr, times: np.ndarray) -> np.ndarray:
        @cache
        def value(node: Expr) -> Any:
            if node.op in ("time", "constant"):
                return times if node is TIME else np.float64(node.data)
            if node.op == "name" and isinstance(defaults.get(node.data), int | float):
                return np.float64(defaults[node.data])
            if node.op in PROFILES:
                knots, levels, place = *map(np.array, node.data), value(node.args[0])
                held = levels[np.maximum(np.searchsorted(knots, place, "right") - 1, 0)]
                return held if node.op == "steps" else np.interp(place, knots, levels)
            if node.data is not None or node.op in ("dot", "stack"):
                return np.float64(_USUAL)
            return 1.0 * getattr(np, node.op)(*map(value, node.args))

        with np.errstate(all="ignore"):
            return value(formula) + np.zeros_like(times)

    return evaluate


def is_known(*formulas: Expr) -> bool:
    """Whether `at_defaults` has nothing to guess."""
    return all(
        node.op in ("constant", *PROFILES) or (node.data is None and node.op not in ("dot", "stack"))
        for node in walk(*formulas)
    )


def require_repeating(flows: Iterable[Flow], period: Expr, evaluate: Evaluate) -> None:
    """Refuse a period that is wrong whatever the values of the inputs are."""
    if not is_known(period):
        return
    length = float(evaluate(period, np.zeros(1))[0])
    if not 0 < length < np.inf:
        raise InputError(f"period: needs a finite time above 0, got {length:g}")
    for flow in flows:
        with np.errstate(all="ignore"):
            found = list(misfits(flow, length, evaluate, np.arange(997) * 0.6180339887 % 1 * length, np))
        if any(is_known(*one.reads) and (np.abs(one.shares) > 1e-7).any() for one in found):
            raise InputError(
                f"period: {flow.place} does not repeat after {length:g}. The period must be a whole number of "
                "every season and of every pulse's `every`, and a series must cover it and then repeat"
            )
