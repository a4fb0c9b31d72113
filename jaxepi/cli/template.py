"""The sweep file that `jaxepi new` prints. It runs as it is, whatever the model."""

import json
import math
import re
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxepi.errors import InputError
from jaxepi.model import Model, load_model
from jaxepi.model.strata import Stratum, elements
from jaxepi.model.subscripts import spelling
from jaxepi.sweep.file import load_sweep
from jaxepi.sweep.plan import Plan


def sweep_template(name: str) -> str:
    model = load_model(name)
    numbers = {key: value for key, value in model.parameters.items() if isinstance(value, int | float)}
    # An author declares bounds for the parameters that are meant to be turned.
    swept = next((key for key in (*model.bounds, *numbers) if numbers.get(key)), None)
    defaults = [_default(key, value) for key, value in model.parameters.items()]
    sections = [
        f"# {' '.join((model.description or model.name).split())}\n"
        "# Run this file with `jaxepi run FILE`. `jaxepi show FILE` prints its equations and its size.\n"
        f"model = {_value(name)}  # a built-in name, or a path that starts at this file's folder",
        "\n".join(["[parameters]  # the defaults; each can be a number or a formula", *defaults]),
    ]
    if swept:
        low, high = model._bounds_of(swept, (-math.inf, math.inf))
        ends = sorted(min(max(float(f"{factor * numbers[swept]:.3g}"), low), high) for factor in (0.5, 2))
        sections += [
            "[grid]  # every combination; an axis is a list, or a range\n"
            f"{_key(swept)} = {{ from = {ends[0]!r}, to = {ends[1]!r}, count = 31 }}",
            _commented(
                '[sample]  # in place of that axis; the methods are "lhs", "sobol", "random" and "saltelli"\n'
                'method = "lhs"\ncount = 1000\nseed = 1\n'
                f"draw = {{ {_key(swept)} = {{ uniform = {ends} }} }}"
            ),
        ]
    outputs = ["[outputs]", "equilibrium = true", "growth_rate = true", "# stability = true"]
    if swept:
        outputs += [f"critical = [{_value(swept)}]  # where R0 = 1", f"# elasticities = [{_value(swept)}]"]
    steady = "\n".join(outputs)
    if _runs("\n\n".join([*sections, steady])):
        sections += [steady, _commented(_simulation(model, from_rest=True))]
    else:
        sections += [_simulation(model, from_rest=False)]
    return "\n\n".join(sections) + "\n"


def _default(key: str, value: Any) -> str:
    if isinstance(value, list) and (count := np.size(np.array(value, object))) > 25:
        return (
            f'# {_key(key)} has {count:,} values. To replace them, give it a list or {{ table = "file.csv" }}'
        )
    return f"# {_key(key)} = {_value(value)}"


def _simulation(model: Model, from_rest: bool) -> str:
    first, infected = model.compartments[0], model.infected[0]
    groups = [Stratum(one.name, one.labels[:1]) for one in model._strata_of[infected]]
    initial = {(elements(infected, groups) or [infected])[0]: 1}
    lines = ["[simulate]", "until = 100", "every = 1  # the step between saved times"]
    if from_rest:
        lines.append('start = "disease_free"  # the state that `initial` amends')
    else:
        initial = {spelling(first, model._strata_of[first]): 1000} | initial
    return "\n".join([*lines, f"initial = {_value(initial)}  # people at t = 0"])


def _runs(text: str) -> bool:
    try:
        Plan.of(load_sweep(tomllib.loads(text)))
    except InputError:
        return False
    return True


def _commented(text: str) -> str:
    return "\n".join(f"# {line}" for line in text.splitlines())


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_value(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False)
