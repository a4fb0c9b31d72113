"""Stays that have a distribution. Each is a rate of leaving, its hazard, so other exits compete with it."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxepi.errors import InputError, located, refuse_unknown_keys
from jaxepi.model.expression import AGE, ONE, Expr, constant
from jaxepi.model.parse import parse


def _of(op: str, *args: Expr) -> Expr:
    """NumPy has no function for those of `special`, and data keep a node from being folded."""
    return Expr(op, args, () if " " in op else None)


def _gamma(mean: Expr, spread: Expr) -> Expr:
    shape = ONE / (spread * spread)
    return shape / mean * _of("gamma hazard", shape, _of("log", AGE / mean))


def _lognormal(mean: Expr, spread: Expr) -> Expr:
    variance = _of("log1p", spread * spread)
    sigma = _of("sqrt", variance)
    return _of("normal hazard", (_of("log", AGE / mean) + variance / constant(2)) / sigma) / (sigma * AGE)


def _weibull(mean: Expr, spread: Expr) -> Expr:
    shape = _of("weibull shape", spread)
    scale = mean / _of("exp", _of("log factorial", ONE / shape))
    return shape / scale * _of("exp", (shape - ONE) * _of("log", AGE / scale))


# From the mean, and the standard deviation over the mean, to the hazard at the age `a`.
HAZARDS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "gamma": _gamma,
    "lognormal": _lognormal,
    "weibull": _weibull,
}


def read_stay(written: Mapping[str, Any]) -> tuple[Expr, tuple[Expr, Expr]]:
    """The hazard of `{ gamma = { mean, sd } }` or the like, and then its mean and standard deviation."""
    refuse_unknown_keys(written, HAZARDS)
    family, moments = next(iter(written.items()), ("gamma", None))
    if len(written) != 1 or not isinstance(moments, Mapping) or set(moments) != {"mean", "sd"}:
        raise InputError(
            f"a stay has one distribution, with both its moments: {{ {family} = {{ mean = 5, sd = 2 }} }}"
        )
    with located(family):
        mean, deviation = parse(moments["mean"]), parse(moments["sd"])
        if any(one.op == "constant" and not one.data > 0 for one in (mean, deviation)):
            raise InputError(
                "mean and sd must be above 0. For a stay that is the same for all, write after = 5"
            )
    return HAZARDS[family](mean, deviation / mean), (mean, deviation)
