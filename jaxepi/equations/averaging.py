"""The averaged equations of a model whose rates and pulses repeat.

Each part of a formula that reads the time alone is replaced by its mean over a period, and a pulse that takes the
share p at intervals T by the rate p/T. The result has a disease-free steady state. If nothing among the uninfected
follows the time, that is the model's own. Otherwise it is a first guess at the periodic state, and a rough one where
pulses are strong. Its R0 is in general not the model's (Bacaër and Guernaoui 2006).
"""

from dataclasses import replace
from typing import NamedTuple

from jaxepi.equations.flows import Flow, Pulse, Rate
from jaxepi.equations.form import Equations
from jaxepi.model.expression import TIME, Expr, apply, name, walk
from jaxepi.numerics.features import state_free_parts


class Averaged(NamedTuple):
    """Equations that do not read the time."""

    equations: Equations
    means: dict[Expr, Expr]  # for each part that followed the time, the name of the input that is its mean


def reads_time(*formulas: Expr) -> bool:
    """Whether any of them reads `t`, if only inside a lag or an integral."""
    return any(node.op == "time" for node in walk(*formulas))


def averaged(equations: Equations, observed: tuple[Expr, ...]) -> Averaged:
    """Every pulse must repeat. The steady state will hold the `observed` signals."""
    parts = state_free_parts(equations.formulas, TIME, may_join_groups=True)
    means = {part: name(f"mean {number}") for number, part in enumerate(parts)}

    def with_means(node: Expr) -> Expr:
        if node in means or not reads_time(node):
            return means.get(node, node)
        return apply(node.op, *map(with_means, node.args), data=node.data)

    rates: dict[Flow, Flow] = {pulse: _spread_out(pulse) for pulse in equations.pulses}
    # A dose that infects moves nobody in a disease-free state, and neither does a rate with the same formula.
    rates |= {jump: jump.recast(Rate) for jump in equations.jumps if jump in equations.infections}
    flows = tuple(rates.get(flow, flow) for flow in equations.flows)
    return Averaged(replace(equations, flows=flows, observed=observed).mapped(with_means), means)


def _spread_out(pulse: Pulse) -> Rate:
    _first, spacing = pulse.times
    return pulse.with_amounts(lambda share: share / spacing).recast(Rate)
