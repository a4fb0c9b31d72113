"""Random points of the built-in models, with age profiles that reduce exactly."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.honesty.case import Case, log_uniform, stream
from benchmarks.reference import builtin
from benchmarks.reference.equations import Equations


class _Builtin(NamedTuple):
    model: str
    equations: Callable[[], Equations]
    values: dict[str, float | tuple[float, float]]  # a pair is a range, drawn from on a log scale
    profiles: dict[str, str]


_POX = {
    "susceptible": 100,
    "recruitment": 13,
    "death": 1 / 75,
    "disease_death": 0.014,
    "vaccination": (0.01, 1.5),
    "beta": (0.1, 1.6),
    "saturation": (0.01, 0.5),
    "recovery": (10, 50),
}
_STEP = _POX | {"protection": (0.1, 20), "waning_rate": 1 / 65}
_TWO_AGES = {
    "susceptible": 800,
    "recruitment": 20,
    "death": 0.02,
    "vaccination": (0.01, 0.5),
    "beta": (1e-4, 3e-3),
    "recovery": (0.03, 0.5),
    "w": (0.02, 0.2),
    "c": (0.1, 0.5),
}
_LEAKY = {
    "susceptible": 300,
    "recruitment": 10,
    "death": 0.02,
    "disease_death": 0.05,
    "coverage": (0.1, 1),
    "beta": (0.002, 0.03),
    "recovery": (0.5, 4),
}
_SVEIR = {
    "susceptible": 500,
    "recruitment": 10,
    "death": 0.01,
    "recovery": 0.15,
    "disease_death": 0.02,
    "vaccination": (0.005, 0.5),
    "maturation": (0.02, 0.5),
    "onset": (0.1, 1),
    "beta_vaccinated": (1e-4, 2e-3),
}
_SMOOTH = {"waning": builtin.TWO_STAGES}
BUILTINS = {
    "vaccine_age": _Builtin("vaccine_age", builtin.vaccine_age, _STEP, {}),
    "vaccine_age_smooth": _Builtin(
        "vaccine_age", builtin.vaccine_age_smooth, _POX | {"w": (0.02, 0.5)}, _SMOOTH
    ),
    "vaccine_stages": _Builtin("vaccine_stages", builtin.vaccine_stages, _STEP, {}),
    "two_ages": _Builtin(
        "two_ages", partial(builtin.two_ages, "beta*J1"), _TWO_AGES, _SMOOTH | {"infectivity": "a*exp(-c*a)"}
    ),
    # Two exponentials are no chain of stages, so the cases need age cells.
    "two_ages_cells": _Builtin(
        "two_ages",
        partial(builtin.two_ages, "4*beta*(J0 - K)"),
        _TWO_AGES,
        _SMOOTH | {"infectivity": "4*(exp(-c*a) - exp(-3*c*a))"},
    ),
    "newborn_leaky": _Builtin("newborn_leaky", builtin.newborn_leaky, _LEAKY, {}),
    "sveir": _Builtin("sveir", builtin.sveir, _SVEIR | {"beta": (5e-4, 0.01)}, {}),
    "sveir_delay": _Builtin(
        "sveir_delay", builtin.sveir_delay, _SVEIR | {"beta": (2e-3, 0.05), "delay": (0.05, 10)}, {}
    ),
}


def builtin_case(seed: int, name: str, count: int) -> Case:
    model, reduction, values, profiles = BUILTINS[name]
    equations = reduction()
    fixed = {key: value for key, value in values.items() if not isinstance(value, tuple)} | {"cases": 1}
    table = {
        key: log_uniform(stream(seed, name, key), *ends, count).tolist()
        for key, ends in values.items()
        if isinstance(ends, tuple)
    }
    sweep = {
        "model": model,
        "parameters": fixed | profiles,
        "table": {"columns": table},
        "simulate": {"until": 100, "every": 2, "initial": equations.initial},
    }
    if not equations.counters:  # equations that read a cumulative force have no rest
        sweep["outputs"] = {"equilibrium": True, "growth_rate": True}
    points = [fixed | {key: column[index] for key, column in table.items()} for index in range(count)]
    peaks = [column for column in equations.columns if column in equations.infected]
    return Case(name, [], sweep, equations, points, np.arange(0.0, 101, 2), peaks, {})
