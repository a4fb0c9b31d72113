"""One simulated point, and the steady state that it is measured against."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from jaxepi.lyapunov.memory import Memory
from jaxepi.lyapunov.penalty import Penalty
from jaxepi.model.expression import ZERO, Expr, name, rewrite, size
from jaxepi.simulation.past.recording import Past
from jaxepi.steady.states import SteadyState


def steady_inputs(state: SteadyState) -> dict[str, Array]:
    """The state as further inputs of a run. No user's name has a space."""
    sizes = {f"steady {compartment}": state.values[compartment] for compartment in state.inflows}
    return sizes | {
        f"steady inflow to {compartment}": inflow for compartment, inflow in state.inflows.items()
    }


def _steady(formula: Expr) -> Expr:
    return rewrite(formula, lambda node: name(f"steady {node.data}") if node.op == "size" else node)


class Course:
    def __init__(self, past: Past, times: Array) -> None:
        self.past, self.times, self.scope = past, times, past.scope
        compartments = past.equations.compartments
        self.steady: Mapping[str, Array] = {each: self.scope(name(f"steady {each}")) for each in compartments}
        self.steady_inflow = {each: self.scope(name(f"steady inflow to {each}")) for each in compartments}

    def log_size(self, compartment: str) -> Array:
        return self.past.log_signal(size(compartment), self.times, self.times + self.past.moment)

    def plain(self, compartment: str) -> Array:
        """The plain penalty of a compartment's size."""
        return Penalty(self.steady[compartment])(self.log_size(compartment))

    def prospects(
        self,
        compartment: str,
        weight: Expr = ZERO,
        at_after: Array | float = 0.0,
        penalty: Penalty | None = None,
    ) -> tuple[Array, Array]:
        """The density's penalty, with each age worth what it has yet to give; and the worth of age 0."""
        memory = Memory(self.past, compartment, _steady, weight)
        worth = memory.prospect(at_after)
        penalty = penalty or Penalty(self.steady_inflow[compartment])
        return memory.at(self.times, penalty, worth.__call__), worth(jnp.zeros(()))

    def all_ages(self, compartment: str) -> Array:
        """The density's penalty, with every age worth 1."""
        inflow = self.steady_inflow[compartment]
        found = Memory(self.past, compartment, _steady).at(
            self.times, Penalty(inflow), lambda *_: jnp.ones(())
        )
        return jnp.where(inflow > 0, found, jnp.exp(self.log_size(compartment)))
