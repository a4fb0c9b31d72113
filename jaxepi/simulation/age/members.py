"""The compartments of a family, on one mesh of cells that all their groups share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce

import jax.numpy as jnp
from jax import Array

from jaxepi.model.expression import AGE, ZERO, Expr, apply, total
from jaxepi.model.flows import Flow, age_of
from jaxepi.model.strata import Stratum
from jaxepi.model.system import Ageing, System
from jaxepi.numerics.density import Density
from jaxepi.numerics.stay import curves_of, least_hazard
from jaxepi.simulation.age.cells import Cells
from jaxepi.simulation.age.mesh import AgeMesh, age_mesh
from jaxepi.simulation.age.nodes import split_hazard
from jaxepi.simulation.age.origin import Origin
from jaxepi.simulation.age.scheme import AgeClass, Setting, State


def crossed(flows: Sequence[Flow], strata: Sequence[Stratum]) -> tuple[Stratum, ...]:
    """The strata in which these flows take people from one group to another."""

    def keeps(flow: Flow, stratum: Stratum) -> bool:
        route = flow.route
        if route is None or stratum not in (*route.source, *route.target):
            return True
        return any(one.op == "index" and one.data == (stratum.own, 0) for one in route.subscripts)

    return tuple(stratum for stratum in strata if not all(keeps(flow, stratum) for flow in flows))


def shared_mesh(
    system: System,
    members: Sequence[str],
    origins: Mapping[str, Origin],
    setting: Setting,
    strata: Sequence[Stratum],
) -> AgeMesh:
    """For one compartment that has all the members' curves, and that people leave no faster than any of them."""
    ageings = [system.ageing[member] for member in members]
    exits = [flow for ageing in ageings for flow in ageing.exits]
    leaving = [
        replace(one, exits=tuple(f for f in one.exits if not system.carries_age(f))) for one in ageings
    ]
    hazard = reduce(lambda x, y: x if x is y else apply("minimum", x, y), map(least_hazard, leaving))
    if len(members) > 1:
        # A minimum of curves would bend at ages of its own.
        common = set.intersection(
            *({flow.amount for flow in one.rates if not flow.amount.is_dynamic} for one in leaving)
        )
        others = (
            total(f.amount for f in one.rates if f.amount.is_fixed and f.amount not in common)
            for one in leaving
        )
        hazard = total(sorted(common)) + reduce(lambda x, y: apply("minimum", x, y), others)
    outline = [Flow(members[0], None, "rate", hazard)]
    if all(ageing.after for ageing in ageings):
        afters = dict.fromkeys(flow.amount for flow in exits if flow.kind == "after")
        outline.append(Flow(members[0], None, "after", reduce(lambda x, y: apply("maximum", x, y), afters)))
    gates = [apply("less", AGE, age_of(flow)) for flow in exits if flow.kind in ("dose", "after")]
    weights = dict.fromkeys((*(formula for ageing in ageings for formula in ageing.formulas), *gates))
    ageing = Ageing(
        members[0], tuple(outline), tuple(Expr("integral", (one,), members[0]) for one in weights)
    )
    density = total(origins[member].density or ZERO for member in members)
    is_resting = any(origins[member].resting_hazard for member in members)
    origin = Origin(
        density=None if density is ZERO else density, resting_hazard=hazard if is_resting else None
    )
    mesh = age_mesh(ageing, origin, setting, any(member in system.infected for member in members), strata)

    # A survival can be taken out of the cells only if it is the same on both sides of every move.
    left_in = set(curves_of([flow.amount for flow in exits if len(members) > 1 or system.carries_age(flow)]))
    for curve, factor in split_hazard(ageings[0])[0].items():
        if any(index.stratum in strata for index in (curve * factor).indices):
            left_in.add(curve)
    return mesh._replace(left_in=frozenset(left_in))


class Member(Cells):
    """Its family does the ageing for it."""

    def __init__(
        self, ageing: Ageing, origin: Origin, setting: Setting, mesh: AgeMesh, has_tails: bool
    ) -> None:
        endless = replace(ageing, exits=tuple(flow for flow in ageing.exits if flow.kind != "after"))
        density = Density(setting.scope, origin.density) if origin.density else None
        super().__init__(
            endless,
            Origin(density=origin.density),
            setting,
            has_tails,
            False,
            0,
            mesh._replace(density=density),
        )
        self.is_valid &= density.is_valid if density else True

    def require_sound(self, ageing: Ageing, is_reached: Array) -> None:
        for flow in (flow for flow in ageing.rates if flow.amount.has_age and not flow.amount.is_dynamic):
            rate = self.cells.known[flow.amount]
            self.is_valid &= jnp.all(~is_reached | ~self.has_width | ((rate >= 0) & (rate < jnp.inf)))

    def thinned(self, state: State, kept: Callable[[AgeClass], Array]) -> State:
        key = f"{self.name} chances"
        return {key: state[key] * kept(self.cells)} if key in state else {}
