"""People who move at an instant.

A pulse moves a finite number of people at once. They arrive as a *cohort*: a Dirac mass in the inflow of their target.
They are all of one age, so they also reach the age of a jump at once, and go on from there as a cohort again. This
module rewrites equations so that a solver can treat all such moves alike.
"""

from dataclasses import replace

from jaxepi.equations.cohorts import cohort_exits
from jaxepi.equations.flows import AgeJump, Flow, Flux, Pulse
from jaxepi.equations.form import Equations
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, ONE, ZERO, Expr, apply, constant, name

_ROUNDING = constant(1e-12)  # a share that is this close to 1 is everyone


def is_due(pulse: Pulse) -> Expr:
    """An input that a solver gives: 1 at the instants at which the pulse acts on this group, and else 0."""
    return name(f"flow {pulse.entry} is due")


def if_due(pulse: Pulse, amount: Expr) -> Expr:
    """The amount, or 0 at an instant at which the pulse does not act."""
    return apply("where", is_due(pulse), amount, ZERO)


def impulses(equations: Equations) -> Equations:
    """The pulses and the jumps in age, as fluxes whose amounts are people at one instant.

    They read the signals just before that instant, and as each jump's `density` the cohort that then reaches its age.
    Those who keep their age are no part of an inflow, so their flux has no target.
    """

    def as_flux(flow: Flow) -> Flux:
        return flow.recast(Flux, target=None if equations.carries_age(flow) else flow.target, keeps_age=False)

    pulses = (_of_pulse(pulse) for pulse in equations.pulses)
    jumps = (jump.with_amounts(jump.outflow) for jump in equations.jumps)
    return replace(equations, flows=tuple(map(as_flux, (*pulses, *jumps))))


def _of_pulse(pulse: Pulse) -> Pulse:
    return pulse.with_amounts(lambda share: if_due(pulse, pulse.outflow(share)))


def with_doses_at_their_ages(equations: Equations) -> Equations:
    """With the age of each jump in place of the `a` that its share reads."""

    def at_age(formula: Expr, age: Expr) -> Expr:
        """Unlike `algebra.replaced`, it leaves the `a` inside an integral, which is another variable."""
        if not formula.has_age:
            return formula
        if formula is AGE:
            return age
        return apply(formula.op, *(at_age(arg, age) for arg in formula.args), data=formula.data)

    def at_own_age(jump: AgeJump) -> AgeJump:
        return jump.mapped(lambda formula: at_age(formula, jump.age))

    jumps: dict[Flow, Flow] = {jump: at_own_age(jump) for jump in equations.jumps}
    return replace(equations, flows=tuple(jumps.get(flow, flow) for flow in equations.flows))


def lagged_stays(equations: Equations) -> dict[Flow, AgeJump | None]:
    """The fixed stays of cases that are written with lag(), each as the jump in age that it stands for.

    In E' = F(t) - c*F(t - d) - h*E, the lagged flux is no new infection, but the exit at the age d of the share
    c*exp(h*d) of those who are still there. There is no such share, and the jump is None, if c or h follows the time,
    or if people leave E by several such fluxes.
    """
    stays: dict[Flow, AgeJump | None] = {}
    for flux, (of_entrants, stay) in cohort_exits(equations).items():
        if flux.source not in equations.infected:
            continue
        source = equations.compartments[str(flux.source)]
        hazard = algebra.without(source.hazard, equations.infected)
        is_simple = len(source.drains) == 1 and hazard.is_fixed and not flux.amount.has_time
        share = of_entrants * apply("exp", hazard * stay)
        is_everyone = apply("less", apply("abs", share - ONE), _ROUNDING)
        jump = flux.recast(AgeJump, amount=apply("where", is_everyone, ONE, share), age=stay)
        stays[flux] = jump if is_simple else None
    return stays
