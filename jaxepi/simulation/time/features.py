"""Where a model's formulas jump or bend in time, and which may have a peak so narrow that a step could pass over it.

This is read before the run, from those parts of the formulas that do not read the population. A *switch* is an
operation that jumps or bends, such as a comparison, and a *curve* is a smooth part that may have such a peak.

Whatever a run meets as time passes is first written as a formula in `t`: a rate at the age `t - birth` of a cohort, a
history one delay ago, or the initial density at the age that then reaches the end of a delay line. A switch whose
argument is linear in `t` has its time in closed form. The other switches, and the curves, are listed for the event
detector.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxepi.model import algebra
from jaxepi.model.algebra import Switch, replaced
from jaxepi.model.expression import AGE, ONE, PROFILES, TIME, ZERO, Expr, name, walk
from jaxepi.model.knots import Column
from jaxepi.numerics.features import curves_in, state_free_parts
from jaxepi.simulation.run import Run
from jaxepi.simulation.structure import Structure

BIRTHS = name("births of the cohorts")  # the times at which they entered their compartment


class Watchlist(NamedTuple):
    """What the event detector must search: once, or for each cohort of one compartment."""

    compartment: str | None  # that of the cohorts, or None for what is searched once
    switches: tuple[Switch, ...]  # inner ones first
    curves: tuple[Expr, ...]


class Features(NamedTuple):
    switch_times: tuple[Expr, ...]  # the times of those switches that have a closed form
    series: tuple[tuple[Column, Expr], ...]  # the knots of each series that is read at `t + c`, and that `c`
    # Times at which an opaque function, which cannot be searched, is likely to peak.
    landmarks: tuple[Expr, ...]
    watchlists: tuple[Watchlist, ...]
    is_opaque: bool  # some formula calls a Python function of time, whose values cannot be bounded


def features_of(run: Run) -> Features:
    formulas = list(_formulas_in_time(run.structure))
    parts = _state_free(formulas, TIME)
    switches = _switches(parts, TIME)
    times = {node: _time_of(switch) for node, switch in switches.items()}
    switch_times = tuple(dict.fromkeys(time for time in times.values() if time))
    series = tuple(dict.fromkeys((node.data[0], shift) for node in switches if (shift := _time_shift(node))))

    unsolved = [node for node, time in times.items() if time is None]
    watchlists = [Watchlist(None, _to_search(unsolved), curves_in(parts, TIME))]
    for compartment in run.cohorts:
        in_age = _state_free(run.equations.compartments[compartment].formulas, AGE)
        watchlists.append(_of_cohorts(compartment, in_age))
        formulas += map(_along_cohorts, in_age)

    is_opaque = any(node.op == "call" and node.has_time for node in walk(*formulas))
    landmarks = algebra.landmarks(parts, TIME) if is_opaque else ()
    return Features(
        switch_times,
        series,
        tuple(time for time in landmarks if time not in switch_times),
        tuple(one for one in watchlists if one.switches or one.curves),
        is_opaque,
    )


def _formulas_in_time(structure: Structure) -> Iterator[Expr]:
    """The model's own formulas, and those through which the time before the start reaches the run."""
    yield from structure.equations.formulas
    for lag in structure.equations.lags:
        yield from _before_the_start(structure, lag, TIME)
    for compartment_name, origin in structure.origins.items():
        if origin.density:
            compartment = structure.equations.compartments[compartment_name]
            # Those who reach the end of a delay line at the time t had the age `end - t` at the start.
            breakpoints, _ = compartment.breakpoints
            ends = [] if compartment_name in structure.meshed else list(breakpoints)
            ends += [compartment.after.age] if compartment.after else []
            yield from (replaced(origin.density, AGE, end - TIME) for end in ends)


def _before_the_start(structure: Structure, lag: Expr, time: Expr) -> Iterator[Expr]:
    """What a lag that is read at `time` finds before time 0, where no steps have looked."""
    formula, earlier = lag.args[0], time - lag.args[1]
    yield from (replaced(part, TIME, earlier) for part in _state_free([formula], TIME))
    for leaf in sorted(formula.leaves):
        if leaf.op == "lag":
            yield from _before_the_start(structure, leaf, earlier)
        elif leaf.op == "size" and leaf.data in structure.history:
            yield replaced(structure.history[leaf.data], TIME, earlier)


def _of_cohorts(compartment: str, in_age: list[Expr]) -> Watchlist:
    """The watchlist of a compartment's cohorts. It omits switches at ages in closed form, where the scheme stops."""
    unsolved = [
        _along_cohorts(node)
        for node, switch in _switches(in_age, AGE).items()
        if node.has_time or not algebra.linear_terms(switch.argument, [AGE])
    ]
    return Watchlist(compartment, _to_search(unsolved), curves_in(map(_along_cohorts, in_age), TIME))


def _along_cohorts(formula: Expr) -> Expr:
    return replaced(formula, AGE, TIME - BIRTHS)


def _state_free(formulas: Iterable[Expr], variable: Expr) -> list[Expr]:
    return list(state_free_parts(formulas, variable, may_join_groups=False))


def _switches(formulas: Iterable[Expr], variable: Expr) -> dict[Expr, Switch]:
    """By node, inner ones first."""
    return {node: switch for node in walk(*formulas) if (switch := algebra.switch_of(node, variable))}


def _to_search(formulas: Iterable[Expr]) -> tuple[Switch, ...]:
    """The switches in time within the formulas, but for the series whose knots are known."""
    return tuple(switch for node, switch in _switches(formulas, TIME).items() if not _time_shift(node))


def _time_of(switch: Switch) -> Expr | None:
    """The one time at which it switches, if that has a closed form."""
    return algebra.root_of(switch.argument, TIME) if switch.is_at_zero else None


def _time_shift(node: Expr) -> Expr | None:
    """The `c` of a series that is read at `t + c`, alike for all cohorts, so that its knots need no search."""
    if node.op not in PROFILES or BIRTHS in node.leaves:
        return None
    line = algebra.linear_terms(node.args[0], [TIME])
    return line.get(ONE, ZERO) if line and line.get(TIME) is ONE else None
