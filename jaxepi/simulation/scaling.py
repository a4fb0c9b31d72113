"""The common scale of the infected compartments.

Between outbreaks, cases can fall below the smallest float. So the state holds each infected compartment as
z = x*exp(-s), beside the logarithm s of their common scale. Near x = 0 the flows of infection are linear in x, so the
equations for z do not change with s. Between steps, `time.rescaling` moves s so that the z add up to 1.
"""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jax import Array

from jaxepi.equations.form import Equations
from jaxepi.model.expression import Expr
from jaxepi.numerics.precision import by_precision

SCALE = "log scale"  # the key of s in the state


@dataclass(frozen=True)
class Scaling:
    """What is held in units of exp(s), and how s moves."""

    equations: Equations

    @cached_property
    def scaled(self) -> tuple[str, ...]:
        """The infected compartments, or none.

        The flows among them must shrink with them, which imported cases do not. And the members of a family must
        count in one unit, so none may have both infected and uninfected members.
        """
        infected = set(self.equations.infected)
        is_mixed = any(
            not infected.isdisjoint(family) and not infected.issuperset(family)
            for family in self.equations.families
        )
        return () if self.equations.spontaneous or is_mixed else self.equations.infected

    def is_scaled(self, formula: Expr) -> bool:
        """Whether the history records a formula in units of exp(s)."""
        return bool(self.scaled) and self.equations.needs_infection(formula)

    @cached_property
    def is_logarithmic(self) -> bool:
        """Whether s also moves within a step, by s' = sum(x')/sum(x). That takes exponential growth out of z.

        It does not where the infected have ages or lags, since they can then run out at a finite time. Nor does it
        where they lie in several connected components, since their sum then depends on the unit of each.
        """
        has_ages = any(self.equations.compartments[name].is_aged for name in self.scaled)
        has_lags = any(map(self.is_scaled, self.equations.lags))
        has_one_unit = len({self.equations.components[name] for name in self.scaled}) == 1
        return has_one_unit and not has_ages and not has_lags

    @cached_property
    def is_scale_alone(self) -> bool:
        """Whether z is a single number, which then stays 1."""
        first, *others = self.equations.infected
        return self.is_logarithmic and not others and not self.equations.strata_of[first]


class ScaledUnits:
    """Conversions at one value of s. A compartment's name stands for its units, and None for plain people."""

    def __init__(self, scaled: tuple[str, ...], log_scale: Array, step_tolerance: Array) -> None:
        self._scaled, self._log_scale, self._step_tolerance = scaled, log_scale, step_tolerance

    @cached_property
    def scale(self) -> Array:
        """exp(s) as the formulas see it: held at a floor, below which every flow is linear in the infected anyway.

        A flow of infection is multiplied by it and then divided by it, so the floor cancels, and nothing underflows.
        """
        floor, exact = self._step_tolerance * by_precision(1e-36, 1e-7), jnp.exp(self._log_scale)
        return jnp.where(exact < floor, floor, exact)

    def convert(self, amount: Array, source: str | None, target: str | None) -> Array:
        if (source in self._scaled) == (target in self._scaled):
            return amount
        return amount * (self.scale if source in self._scaled else 1 / self.scale)

    def exactly(self, amount: Array, source: str) -> Array:
        """In plain people, without the floor."""
        return amount * jnp.exp(self._log_scale) if source in self._scaled else amount
