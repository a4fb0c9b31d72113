"""The common scale of the infected compartments.

Between outbreaks, cases can fall below the smallest float. So the state holds each infected compartment as
z = x*exp(-s), beside the logarithm s of their common scale. Near x = 0 the flows of infection are linear in x, so the
equations for z do not change with s. Between steps, `time.rescaling` moves s so that the z add up to 1.
"""

from dataclasses import dataclass
from functools import cached_property

from jaxepi.equations.form import Equations
from jaxepi.model.expression import Expr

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
