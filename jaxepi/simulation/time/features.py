"""What a model's formulas may do in time, whatever its population does: where they jump, and which can hide a bump.

Whatever a run meets as time passes is first written as a formula in `t`: a rate at the age of a cohort, a history
one delay ago, or the first density at the age that now reaches the end of a delay line.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.model import algebra
from jaxepi.model.expression import (
    AGE,
    COMPARISONS,
    LOGIC,
    OF_GROUPS,
    ONE,
    PROFILES,
    TIME,
    ZERO,
    Expr,
    name,
    rewrite,
    walk,
)
from jaxepi.model.knots import Column, passed
from jaxepi.simulation.run import Run
from jaxepi.simulation.structure import Structure

BIRTHS = name("births of the cohorts")
_FLAT = (*COMPARISONS, *LOGIC, "steps", "floor", "ceil")  # constant between their jumps


class Switch(NamedTuple):
    """A formula jumps or bends where `piece(level)` changes. `piece` never falls as the level rises."""

    level: Expr
    piece: Callable[[Array], Array]
    is_single: bool = True  # it changes at a level of 0 only


def switch_of(node: Expr) -> Switch | None:
    """An operation that jumps or bends needs a line here, and its bounds in `intervals`."""
    match node.op:
        case "less" | "minimum" | "maximum":
            return Switch(node.args[1] - node.args[0], lambda level: level > 0)
        case "less_equal":
            return Switch(node.args[1] - node.args[0], lambda level: level >= 0)
        case "equal" | "not_equal":
            return Switch(node.args[1] - node.args[0], jnp.sign)
        case "abs":
            return Switch(node.args[0], lambda level: level > 0)
        case "floor" | "ceil":
            return Switch(node.args[0], getattr(jnp, node.op), False)
        case op if op in PROFILES:
            return Switch(node.args[0], partial(passed, node.data[0]), False)
    return None


class View(NamedTuple):
    """What must be searched, for everyone or for each cohort of one compartment."""

    cohorts: str | None
    switches: tuple[Switch, ...]  # inner ones first
    curves: tuple[Expr, ...]


class Features(NamedTuple):
    places: tuple[Expr, ...]  # breaks that are known in closed form
    series: tuple[tuple[Column, Expr], ...]  # knots, and how far ahead of `t` they are read
    landmarks: tuple[Expr, ...]
    views: tuple[View, ...]
    is_opaque: bool  # a Python function that hides its inside follows time


def features_of(run: Run) -> Features:
    formulas = list(_in_time(run.structure))
    parts = list(_state_free(formulas, TIME))
    switches = _switches(parts, TIME)
    roots = {node: _root(switch, TIME) for node, switch in switches.items()}
    searched = [node for node, root in roots.items() if root is None]
    views = [View(None, _to_search(searched), _curves(parts))]
    for compartment in run.cohorts:
        aged = list(_state_free(run.equations.compartments[compartment].formulas, AGE))
        # The compartment's scheme knows the ages at which a formula in age alone breaks, where they are plain.
        searched = [
            _with(node, AGE, TIME - BIRTHS)
            for node, switch in _switches(aged, AGE).items()
            if node.has_time or not algebra.linear_terms(switch.level, [AGE])
        ]
        aged = [_with(part, AGE, TIME - BIRTHS) for part in aged]
        views.append(View(compartment, _to_search(searched), _curves(aged)))
        formulas += aged
    places = tuple(dict.fromkeys(root for root in roots.values() if root))
    is_opaque = any(node.op == "call" and node.has_time for node in walk(*formulas))
    return Features(
        places,
        tuple(dict.fromkeys((node.data[0], lead) for node in switches if (lead := _lead(node)))),
        tuple(mark for mark in algebra.landmarks(parts, TIME) if mark not in places) if is_opaque else (),
        tuple(view for view in views if view.switches or view.curves),
        is_opaque,
    )


def _in_time(structure: Structure) -> Iterator[Expr]:
    yield from structure.equations.formulas
    for lag in structure.equations.lags:
        yield from _earlier(structure, lag, TIME)
    for compartment, origin in structure.origins.items():
        ageing = structure.equations.compartments[compartment]
        if origin.density:
            ends = () if compartment in structure.meshed else ageing.breakpoints[0]
            for end in (*ends, *([ageing.after.age] if ageing.after else [])):
                yield _with(origin.density, AGE, end - TIME)


def _earlier(structure: Structure, lag: Expr, time: Expr) -> Iterator[Expr]:
    """What a lag reads before time 0, where no steps have looked."""
    formula, time = lag.args[0], time - lag.args[1]
    yield from (_with(part, TIME, time) for part in _state_free([formula], TIME))
    for leaf in sorted(formula.leaves):
        if leaf.op == "lag":
            yield from _earlier(structure, leaf, time)
        elif leaf.op == "size" and leaf.data in structure.history:
            yield _with(structure.history[leaf.data], TIME, time)


def _with(formula: Expr, old: Expr, new: Expr) -> Expr:
    return rewrite(formula, lambda part: new if part is old else part)


def _state_free(formulas: Iterable[Expr], variable: Expr) -> Iterator[Expr]:
    """The largest parts that read `variable` and not the population. Those in time must not read the age either."""
    seen, stack = set(), list(formulas)
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            joins_groups = any(part.op in OF_GROUPS and variable in part.leaves for part in walk(node))
            if node.has_state or joins_groups or (node.has_age and variable is TIME):
                stack += node.args
            elif variable in node.leaves:
                yield node


def _switches(formulas: Iterable[Expr], variable: Expr) -> dict[Expr, Switch]:
    found = ((node, switch_of(node)) for node in walk(*formulas) if variable in node.leaves)
    return {node: switch for node, switch in found if switch and variable in switch.level.leaves}


def _to_search(formulas: Iterable[Expr]) -> tuple[Switch, ...]:
    return tuple(switch for node, switch in _switches(formulas, TIME).items() if not _lead(node))


def _lead(node: Expr) -> Expr | None:
    """The `c` of a series that is read at `t + c` by everyone, so that its next knot needs no search."""
    if node.op not in PROFILES or BIRTHS in node.leaves:
        return None
    line = algebra.linear_terms(node.args[0], [TIME])
    return line.get(ONE, ZERO) if line and line.get(TIME) is ONE else None


def _root(switch: Switch, variable: Expr) -> Expr | None:
    line = algebra.linear_terms(switch.level, [variable]) if switch.is_single else None
    return -line.get(ONE, ZERO) / line[variable] if line and variable in line else None


def _curves(formulas: Iterable[Expr]) -> tuple[Expr, ...]:
    """The operations that can make a narrow feature. Sums cannot, nor can a plain season or a plain exponential."""

    @cache
    def degree(node: Expr) -> int:
        """Between jumps: 0 if it is constant, 1 if it is straight, and else 2."""
        if not node.has_time or node.op in _FLAT:
            return 0
        degrees = [degree(arg) for arg in node.args]
        if node.op in ("add", "subtract", "negative", "where", "minimum", "maximum", "abs", "lines"):
            return max(degrees)
        if (node.op == "multiply" and 0 in degrees) or (node.op == "divide" and degrees[1] == 0):
            return max(degrees)
        if node is TIME:
            return 1
        is_plain = node.op in ("sin", "cos", "exp", "expm1") and degrees == [1]
        if any(degrees) and not is_plain and node.op != "call":
            found.append(node)
        return 2 * any(degrees)

    found: list[Expr] = []
    for formula in formulas:
        degree(formula)
    return tuple(found)
