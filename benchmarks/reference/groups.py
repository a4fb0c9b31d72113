"""R0, the growth rate and the steady states of ordinary `Equations` that have a force of infection for each group.

With the forces held, the equations are linear. Near the disease-free state, the forces that come back for a unit of
each form a matrix, whose spectral radius is R0. An endemic state is a set of forces that come back unchanged.
"""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from scipy.optimize import root

from benchmarks.reference.equations import Compiler, Equations
from benchmarks.reference.steps import Columns

_TINY = 1e-100  # so few cases that their square is nothing


@np.errstate(all="ignore")  # the search for an endemic state runs away where there is none
def steady(equations: Equations, parameters: Mapping[str, float]) -> Columns:
    slopes, definitions = equations.expanded()
    states, forces = [state for state in slopes if state not in equations.counters], equations.forces
    definitions |= {f"{force}_back": definitions.pop(force) for force in forces}
    compiler = Compiler([*states, *forces], definitions, parameters, lambda *_: np.nan)
    moving, back = (
        compiler.function(map(slopes.get, states)),
        compiler.function(f"{one}_back" for one in forces),
    )

    def rest(held: np.ndarray) -> np.ndarray:
        rows = np.array([moving(0.0, [*state, *held]) for state in np.eye(len(states) + 1, len(states))])
        return np.append(np.linalg.solve((rows[:-1] - rows[-1]).T, -rows[-1]), held)

    infected = [states.index(state) for state in equations.infected]
    free = rest(np.zeros(len(forces)))
    free[infected] = 0
    nudged = free + _TINY * np.eye(len(free))[[*infected, *range(len(states), len(free))]]
    responses = np.array([moving(0.0, state) for state in nudged]).T[infected] / _TINY
    moves, entries = np.split(responses, [len(infected)], axis=1)
    spreading = np.array([back(0.0, state) for state in nudged[: len(infected)]]).T / _TINY
    values = {
        "R0": abs(np.linalg.eigvals(spreading @ np.linalg.solve(-moves, entries))).max(),
        "growth_rate": np.linalg.eigvals(moves + entries @ spreading).real.max(),
    }

    def surplus(logs: np.ndarray) -> np.ndarray:
        return np.log(np.abs(back(0.0, rest(np.exp(np.minimum(logs, 10)))))) - logs

    # From above, the forces fall towards the highest endemic state, or towards none.
    held = np.full(len(forces), 1e3)
    for _ in range(300):
        held = np.maximum(np.sqrt(held * np.abs(back(0.0, rest(held)))), _TINY)
    with suppress(np.linalg.LinAlgError):
        held = np.exp(root(surplus, np.log(held), tol=1e-13).x)
    is_endemic = held.min() > _TINY and abs(surplus(np.log(held))).max() < 1e-10
    if values["R0"] > 1 and not is_endemic:
        raise ArithmeticError("the reference found no endemic state")
    for prefix, state in (("dfe", free), ("eq", rest(held) if is_endemic else free)):
        sizes = dict(zip(states, state, strict=False))
        for name, parts in equations.columns.items():
            if set(parts) <= set(sizes):
                values[f"{prefix}_{name}"] = sum(map(sizes.__getitem__, parts))
    return {name: np.array([value]) for name, value in values.items()}
