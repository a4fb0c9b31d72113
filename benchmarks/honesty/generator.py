"""Seeded random models. A model depends on the seed and its number alone, and so does each of its points."""

from collections.abc import Collection

import numpy as np

from benchmarks.honesty.case import Case, log_uniform, stream
from benchmarks.honesty.draft import Draft
from benchmarks.honesty.features import FEATURES, PERIODIC_FEATURES, births, skeleton
from benchmarks.honesty.groups import grouped_case

# `scales` counts people, and the compartment with its own unit, in units from 1e-9 to 1e9 that differ by point.
NAMES = (*(feature.__name__ for feature in FEATURES), "scales", "time_unit", "groups", "period")
_SAVED_TIMES = 50


def _drafted(seed: int, number: int, without: Collection[str], period: float | None) -> Draft:
    draft = Draft(float(stream(seed, number, "until").choice([50, 100, 200])), period)
    skeleton(draft)
    if period:
        draft.traits.append(draft.draw("period", period, period, time=1))
    for feature, chance in (PERIODIC_FEATURES if period else FEATURES).items():
        name = feature.__name__
        random = stream(seed, number, name)
        if random.random() < chance and name not in without:
            choice = feature(draft, random)
            if choice != "":
                draft.traits.append(f"{name} ({choice})" if choice else name)
    draft.infect("S", "force")
    draft.has_rest &= births.__name__ in draft.traits
    return draft


def random_case(seed: int, number: int, count: int, without: Collection[str] = ()) -> Case:
    """One model in eight has groups, and the last 40 of every 240 repeat."""
    is_periodic = number % 240 >= 200 and "period" not in without
    period = stream(seed, number, "period").uniform(22, 50) if is_periodic else None
    if number % 8 == 7 and "groups" not in without:
        return grouped_case(seed, number, count, period)
    draft = _drafted(seed, number, without, period)
    model = draft.finish()

    def drawn(name: str, low: float, high: float) -> np.ndarray:
        return log_uniform(stream(seed, number, "values", name), low, high, count)

    people, own = (
        np.ones(count) if "scales" in without else drawn(name, 1e-9, 1e9) for name in ("people", "own")
    )
    time = 1.0
    if "time_unit" not in without and stream(seed, number, "time_unit").random() < 0.6:
        time = float(f"{drawn('time', 1e-4, 1e4)[0]:.3g}")
        draft.traits.append(f"time_unit ({time:g})")

    natural = {name: drawn(name, each.low, each.high) for name, each in draft.ranges.items()}
    table = {
        name: (natural[name] * time**each.time * people**each.people * own**each.own).tolist()
        for name, each in draft.ranges.items()
    }
    model["parameters"] |= {name: values[0] for name, values in table.items()}
    for name, (knots, levels) in draft.series.items():
        model["parameters"][name] = {
            "times": [knot * time for knot in knots],
            "values": levels,
            "join": "steps",
        }
    until = draft.until * time
    sweep = {
        "model": model,
        "table": {"columns": table},
        "simulate": {"until": until, "every": until / _SAVED_TIMES, "initial": draft.initial},
    }
    if period:
        sweep["outputs"] = {"equilibrium": True, "growth_rate": True, "period": "period"}
        # The reference takes all cases out, where Rt leaves them in a divisor.
        sweep["simulate"]["rt"] = "incidence (by frequency)" not in draft.traits
    elif draft.has_rest:
        sweep["outputs"] = {"equilibrium": True, "growth_rate": True}

    units = {"cumulative_infections": people, "growth_rate": np.full(count, 1 / time)}
    for name, compartment in draft.compartments.items():
        for prefix in ("", "peak_", "dfe_", "eq_"):
            units[prefix + name] = own if compartment.has_own_unit else people
    points = [{name: float(values[index]) for name, values in natural.items()} for index in range(count)]
    times = np.linspace(0, draft.until, _SAVED_TIMES + 1)
    return Case(
        str(number), draft.traits, sweep, draft.equations, points, times, model["infected"], units, period
    )
