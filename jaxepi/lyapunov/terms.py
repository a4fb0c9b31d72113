"""The terms from which the papers' functionals are put together, along one simulated path."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from jaxepi.lyapunov.integrals import AgeIntegral
from jaxepi.lyapunov.volterra import Volterra
from jaxepi.model.expression import ZERO, Expr, name, rewrite, size
from jaxepi.simulation.past.recording import Past
from jaxepi.steady.states import SteadyState


def steady_inputs(state: SteadyState) -> dict[str, Array]:
    """The state that the path is measured against, as further inputs of a run. No user's name has a space."""
    sizes = {f"steady {compartment}": state.values[compartment] for compartment in state.inflows}
    return sizes | {
        f"steady inflow to {compartment}": inflow for compartment, inflow in state.inflows.items()
    }


def _at_steady(formula: Expr) -> Expr:
    return rewrite(formula, lambda node: name(f"steady {node.data}") if node.op == "size" else node)


class PathTerms:
    """Each term is an array over the `times`. The run must have been given the `steady_inputs`."""

    def __init__(self, past: Past, times: Array) -> None:
        self.past, self.times, self.scope = past, times, past.scope
        compartments = past.equations.compartments
        self.steady: Mapping[str, Array] = {each: self.scope(name(f"steady {each}")) for each in compartments}
        self.steady_inflow = {each: self.scope(name(f"steady inflow to {each}")) for each in compartments}

    def log_size(self, compartment: str) -> Array:
        return self.past.log_signal(size(compartment), self.times, self.times + self.past.event_tolerance)

    def of_size(self, compartment: str) -> Array:
        """x - x* - x* ln(x/x*)."""
        return Volterra(self.steady[compartment])(self.log_size(compartment))

    def of_density(self, compartment: str) -> Array:
        """The integral over age of the same function of the density."""
        inflow, integral = self.steady_inflow[compartment], AgeIntegral(self.past, compartment, _at_steady)
        found = integral.at(self.times, Volterra(inflow), lambda *_: jnp.ones(()))
        return jnp.where(inflow > 0, found, jnp.exp(self.log_size(compartment)))

    def of_weighted_density(
        self,
        compartment: str,
        output: Expr = ZERO,
        at_after: Array | float = 0.0,
        volterra: Volterra | None = None,
    ) -> tuple[Array, Array]:
        """That integral with the weight α(a) of `AgeIntegral.adjoint_weight`, and α(0)."""
        integral = AgeIntegral(self.past, compartment, _at_steady, output)
        weight = integral.adjoint_weight(at_after)
        volterra = volterra or Volterra(self.steady_inflow[compartment])
        return integral.at(self.times, volterra, weight.__call__), weight(jnp.zeros(()))
