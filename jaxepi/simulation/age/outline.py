"""What a family's formulas ask of its mesh: the curves that it must resolve, and how long people can stay."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

from jaxepi.age.curves import curves_of, least_hazard
from jaxepi.equations.form import Compartment, Equations
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, ZERO, Expr, apply, total
from jaxepi.model.strata import Stratum
from jaxepi.simulation.age.origin import Origin


class Outline(NamedTuple):
    """A family as one compartment that has all its members' curves, and that nobody leaves sooner than them."""

    formulas: tuple[Expr, ...]  # all that vary with age. Each jump inside the mesh is among them as a step
    hazard: Expr  # of leaving the family, at least
    end: Expr | None  # an age by which everyone has left
    density: Expr | None  # of all members together, at time 0
    resting_hazard: Expr | None  # at least, if some member starts in a steady state
    is_infected: bool  # whether any member is
    is_alone: bool  # whether it has one member
    strata: tuple[Stratum, ...]  # those whose groups exchange people
    left_in: frozenset[Expr]  # the curves whose survival must not be taken out of the cells


def outline_of(equations: Equations, names: Sequence[str], origins: Mapping[str, Origin]) -> Outline:
    family = [equations.compartments[name] for name in names]
    moves = [flow for member in family for flow in member.exits if equations.carries_age(flow)]
    strata, hazard = equations.crossed_strata(moves), _least_hazard(equations, family)

    afters = dict.fromkeys(member.after.age for member in family if member.after)
    end = reduce(partial(apply, "maximum"), afters) if all(member.after for member in family) else None
    ages = [jump.age for member in family for jump in member.jumps]
    steps = [apply("less", AGE, age) for age in ages if age is not end or _differs(age, strata)]
    formulas = dict.fromkeys((*(formula for member in family for formula in member.formulas), *steps))

    density = total(origins[name].density or ZERO for name in names)
    resting = next((origins[name].resting_hazard for name in names if origins[name].resting_hazard), None)
    # A survival can be taken out only if it is the same on both sides of every move.
    unshared = [flow for member in family for flow in member.exits] if len(family) > 1 else moves
    by_group = (
        curve for curve, factor in split_hazard(family[0]).fixed.items() if _differs(curve * factor, strata)
    )
    return Outline(
        formulas=tuple(formulas),
        hazard=hazard,
        end=end,
        density=None if density is ZERO else density,
        resting_hazard=hazard if resting and moves else resting,
        is_infected=any(name in equations.infected for name in names),
        is_alone=len(family) == 1,
        strata=strata,
        left_in=frozenset((*curves_of([flow.amount for flow in unshared]), *by_group)),
    )


def _differs(formula: Expr, strata: Sequence[Stratum]) -> bool:
    return any(index.stratum in strata for index in formula.indices)


def _least_hazard(equations: Equations, family: Sequence[Compartment]) -> Expr:
    """A lower bound on the hazard of leaving the family, whatever the time and the population."""
    outward = [tuple(flow for flow in member.rates if not equations.carries_age(flow)) for member in family]
    if len(family) == 1:
        return least_hazard(Compartment(family[0].name, outward[0], ()))
    # A minimum of curves would bend at ages of its own. So only curves that all have count, and the least constant.
    common = set.intersection(
        *({flow.amount for flow in rates if not flow.amount.is_dynamic} for rates in outward)
    )
    constants = (
        total(flow.amount for flow in rates if flow.amount.is_fixed and flow.amount not in common)
        for rates in outward
    )
    return total(sorted(common)) + reduce(partial(apply, "minimum"), constants)


class SplitHazard(NamedTuple):
    fixed: dict[Expr, Expr]  # the curves whose factors never change, with those factors
    changing: Expr  # all the rest


def split_hazard(compartment: Compartment) -> SplitHazard:
    fixed: dict[Expr, Expr] = {}
    changing = []
    for rate in (flow.amount for flow in compartment.rates):
        terms = algebra.separate(rate)
        if terms is None:
            changing.append(rate)
            continue
        for curve, factor in terms.items():
            if factor.is_dynamic:
                changing.append(curve * factor)
            else:
                fixed[curve] = fixed.get(curve, ZERO) + factor
    return SplitHazard(fixed, total(changing))
