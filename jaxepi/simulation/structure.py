"""A simulation before any number is known: its equations, how it starts, and what it saves."""

from dataclasses import dataclass
from functools import cached_property

from jaxepi.equations.form import Equations
from jaxepi.equations.groups import group_count
from jaxepi.model.expression import Expr
from jaxepi.model.packing import Packing
from jaxepi.simulation.age.choice import needs_mesh
from jaxepi.simulation.age.origin import Origin
from jaxepi.simulation.columns import CUMULATIVE, RT
from jaxepi.simulation.rt import Rt
from jaxepi.simulation.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Structure:
    """All points of a sweep share one. `Run` puts the numbers of one point in it."""

    equations: Equations
    origins: dict[str, Origin]
    history: dict[str, Expr]  # the sizes before time 0, as formulas in t, where they do not stand still
    recorded: tuple[str, ...] = ()  # compartments whose inflow is kept, with every signal, for the whole run
    observed: tuple[str, ...] = ()  # a name for each of the equations' observed formulas
    rt: Rt | None = None

    @cached_property
    def meshed(self) -> tuple[str, ...]:
        """The compartments whose results depend on the resolution in age. The others are exact in age."""
        return tuple(
            name for name, one in self.equations.compartments.items() if needs_mesh(one, self.origins[name])
        )

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling(self.equations)

    @cached_property
    def groups(self) -> int:
        return group_count(self.equations.strata)

    @cached_property
    def saved(self) -> Packing:
        """What is saved at each time: the sizes, the totals of the named flows, Rt and the observed formulas."""
        equations = self.equations
        return Packing(
            {name: equations.strata_of[name] for name in equations.compartments}
            | {CUMULATIVE.of(name).name: equations.strata_of[name] for name in equations.flow_names}
            | dict.fromkeys((*[RT.name] * bool(self.rt), *self.observed), ())
        )

    @cached_property
    def peaks(self) -> Packing:
        """The sizes whose highest value is found."""
        return Packing({name: self.equations.strata_of[name] for name in self.equations.infected})

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return self.saved.names
