"""The equations of a model whose signals stand still, or whose infected all grow at one rate.

Both take the lags out. In a steady state the past equals the present, and in an outbreak that grows as exp(r*t) the
infected part of a lagged formula is exp(-r*delay) times its present value.
"""

from __future__ import annotations

from dataclasses import replace

from jaxepi.equations.averaging import reads_time
from jaxepi.equations.cohorts import with_cohorts_as_rates, without_lags
from jaxepi.equations.flows import Change, Flow, Flux
from jaxepi.equations.form import Equations
from jaxepi.errors import InputError
from jaxepi.model import algebra
from jaxepi.model.expression import ZERO, Expr, apply, name, rewrite, size

GROWTH = name("growth rate")  # the r of `growing`
_IF_PERIODIC = ". If it repeats, `period` gives its thresholds"


class NoSteadyState(InputError):
    """The model can be simulated, but has no R0 as it is given."""


def why_unsteady(equations: Equations) -> str | None:
    """Why a model has no R0 or steady state, if it has none."""
    for flow in equations.flows:
        if flow in equations.pulses:
            return f"{flow.place} is a pulse, so the model has no steady state and no R0{_IF_PERIODIC}"
        if reads_time(flow.amount):
            return f"{flow.place} depends on the time t, so the model has no steady state and no R0{_IF_PERIODIC}"
    for flow in (jump for jump in equations.jumps if jump in equations.infections and not jump.is_final):
        return f"{flow.place} infects at one age, and R0 is not available for that: give it a `rate`"
    for flow in equations.spontaneous:
        is_from_uninfected = flow.source and flow.source not in equations.infected
        advice = f" If people in {flow.source} carry the infection, list it in `infected`."
        return f"{flow.place} goes on with nobody infected, so R0 is not defined.{advice * bool(is_from_uninfected)}"
    return None


def require_steady(equations: Equations) -> None:
    if reason := why_unsteady(equations):
        raise NoSteadyState(reason)


def at_rest(equations: Equations) -> Equations:
    """In a steady state, where the past is as the present."""
    return _without_past(equations, without_lags, ZERO)


def growing(equations: Equations) -> Equations:
    """In a small outbreak that grows at the rate GROWTH, so that the past held less infection than the present."""

    def discounted(node: Expr) -> Expr:
        if node.op != "lag":
            return node
        value, delay = node.args
        uninfected = algebra.without(value, equations.infected)
        return uninfected + apply("exp", -(GROWTH * delay)) * (value - uninfected)

    return _without_past(equations, lambda formula: rewrite(formula, discounted), GROWTH)


def _without_past(equations: Equations, in_present: Change, growth: Expr) -> Equations:
    """With each formula put `in_present` terms, and with as many drains as possible made rates.

    A balance of rates never subtracts. So a drain becomes one if it tapers off with its source, or takes from all the
    ages of its source. Any other stays a flux, and its source's size is what the balance leaves.
    """
    equations = with_cohorts_as_rates(equations, growth)

    def converted(lagged: Flow, flow: Flow) -> Flow:
        if not isinstance(flow, Flux) or flow.source is None:
            return flow
        tapers = size(flow.source) in lagged.amount.leaves or (
            size(flow.source) in flow.amount.leaves and algebra.without(flow.amount, [flow.source]) is ZERO
        )
        return flow.per_head() if tapers or equations.compartments[flow.source].is_aged else flow

    present = equations.mapped(in_present)
    return replace(present, flows=tuple(map(converted, equations.flows, present.flows)))
