"""The compartments of a family, on one mesh of cells that all their groups share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce

import jax.numpy as jnp
from jax import Array

from jaxepi.age.density import Density
from jaxepi.age.stay import curves_of, least_hazard
from jaxepi.equations.flows import AgeJump, Flow, Rate
from jaxepi.equations.form import Compartment, Equations
from jaxepi.model.expression import AGE, ONE, ZERO, Expr, apply, total
from jaxepi.model.strata import Stratum
from jaxepi.simulation.age.cells import Cells
from jaxepi.simulation.age.mesh import AgeMesh, age_mesh
from jaxepi.simulation.age.nodes import split_hazard
from jaxepi.simulation.age.origin import Origin
from jaxepi.simulation.age.scheme import AgeClass
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.setting import Setting


def shared_mesh(
    equations: Equations,
    members: Sequence[str],
    origins: Mapping[str, Origin],
    setting: Setting,
    strata: Sequence[Stratum],
) -> AgeMesh:
    """For one compartment that has all the members' curves, and that people leave no faster than any of them."""
    ageings = [equations.compartments[member] for member in members]
    exits = [flow for ageing in ageings for flow in ageing.exits]
    leaving = [
        replace(one, exits=tuple(f for f in one.exits if not equations.carries_age(f))) for one in ageings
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
    outline: list[Flow] = [Rate(source=members[0], target=None, amount=hazard)]
    if all(ageing.after for ageing in ageings):
        afters = dict.fromkeys(one.after.age for one in ageings if one.after)
        latest = reduce(lambda x, y: apply("maximum", x, y), afters)
        outline.append(AgeJump(source=members[0], target=None, amount=ONE, age=latest, is_final=True))
    gates = [apply("less", AGE, flow.age) for flow in exits if isinstance(flow, AgeJump)]
    weights = dict.fromkeys((*(formula for ageing in ageings for formula in ageing.formulas), *gates))
    ageing = Compartment(
        members[0], tuple(outline), tuple(Expr("integral", (one,), members[0]) for one in weights)
    )
    density = total(origins[member].density or ZERO for member in members)
    is_resting = any(origins[member].resting_hazard for member in members)
    origin = Origin(
        density=None if density is ZERO else density, resting_hazard=hazard if is_resting else None
    )
    mesh = age_mesh(ageing, origin, setting, any(member in equations.infected for member in members), strata)

    # A survival can be taken out of the cells only if it is the same on both sides of every move.
    left_in = set(
        curves_of([flow.amount for flow in exits if len(members) > 1 or equations.carries_age(flow)])
    )
    for curve, factor in split_hazard(ageings[0])[0].items():
        if any(index.stratum in strata for index in (curve * factor).indices):
            left_in.add(curve)
    return mesh._replace(left_in=frozenset(left_in))


class Member(Cells):
    """Its family does the ageing for it."""

    def __init__(
        self, ageing: Compartment, origin: Origin, setting: Setting, mesh: AgeMesh, has_tails: bool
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

    def require_sound(self, ageing: Compartment, is_reached: Array) -> None:
        for flow in (flow for flow in ageing.rates if flow.amount.has_age and not flow.amount.is_dynamic):
            rate = self.cells.known[flow.amount]
            self.is_valid &= jnp.all(~is_reached | ~self.has_width | ((rate >= 0) & (rate < jnp.inf)))

    def thinned(self, state: State, kept: Callable[[AgeClass], Array]) -> State:
        key = f"{self.name} chances"
        return {key: state[key] * kept(self.cells)} if key in state else {}
