"""Who is in a compartment at time 0."""

from typing import NamedTuple

from jaxepi.model.expression import ZERO, Expr, name


class Origin(NamedTuple):
    """At most one field is set. With none, the compartment starts empty."""

    newcomers: Expr = ZERO  # so many people, all of age 0
    density: Expr | None = None  # a formula in age
    resting_hazard: Expr | None = None  # the compartment is at a steady state, with this hazard


def resting_size(compartment: str) -> Expr:
    """The input that holds a compartment's size in the steady state from which a run starts."""
    return name(f"resting size of {compartment}")


def resting_inflow(compartment: str) -> Expr:
    """The input that holds its inflow at age 0 in that state."""
    return name(f"resting inflow to {compartment}")
