"""Rt: the reproduction number if the uninfected, and the time, stayed as they are now.

It is R0 of a system in which they are parameters. That system has a state of rest whatever the model's pulses, series
and births are. Pulses among the infected do not count in it.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxepi.age.resolution import AgeResolution
from jaxepi.equations import stationary
from jaxepi.equations.flows import Flow, Flux, Rate
from jaxepi.equations.form import Equations
from jaxepi.errors import InputError
from jaxepi.model.expression import ONE, TIME, Expr, name, rewrite, walk
from jaxepi.model.scope import Scope
from jaxepi.status import Status
from jaxepi.steady.point import Point
from jaxepi.steady.reproduction import reproduction_number
from jaxepi.steady.states import disease_free_balance


def is_step_in_time(node: Expr) -> bool:
    return node.op == "steps" and not (node.has_age or node.has_state)


class Rt:
    def __init__(self, equations: Equations) -> None:
        self._infected, self._frozen = equations.infected, {TIME: name("frozen time")}
        flows = [self._held(flow, equations) for flow in equations.flows if self._counts(flow)]
        for compartment in (one for one in equations.compartments if one not in equations.infected):
            flows += [
                Flux(source=None, target=compartment, amount=ONE),
                Rate(source=compartment, target=None, amount=ONE),
            ]
        frozen = replace(equations, flows=tuple(flows), conditions=(), observed=())
        breeding = tuple(flow for flow in flows if flow not in frozen.spontaneous)  # imports change nothing
        if reason := stationary.why_unsteady(replace(frozen, flows=breeding)):
            raise InputError(f"rt: {reason}")
        self._rest = stationary.at_rest(frozen)

    def _counts(self, flow: Flow) -> bool:
        if flow.source in self._infected:
            return flow.kind != "fraction"
        return flow.target in self._infected and flow.kind in ("rate", "total")

    def _held(self, flow: Flow, equations: Equations) -> Flow:
        if flow.source and flow.source not in self._infected:
            if equations.carries_age(flow):
                raise InputError(
                    f"rt: it is not available where new cases keep their age, as in {flow.place}"
                )
            if flow.kind == "rate":
                flow = flow.with_amounts(flow.outflow).recast(Flux, keeps_age=False)
        for node in (node for node in walk(flow.amount) if node.op == "integral"):
            if node.data not in self._infected and node.args[0].has_state:
                raise InputError(f"rt: {flow.place} must be a sum of curves in age, each times a factor")
        return flow.mapped(self._freezing)

    def _freezing(self, formula: Expr) -> Expr:
        def frozen(node: Expr) -> Expr:
            return self._frozen.setdefault(node, name(f"frozen signal {len(self._frozen)}"))

        def is_uninfected(node: Expr) -> bool:
            return node.op in ("size", "integral") and node.data not in self._infected

        def with_head_counts(node: Expr) -> Expr:
            """The N of S*I/N counts the cases too, and is not the population without them."""
            if node.op != "divide" or not any(map(is_uninfected, walk(node.args[1]))):
                return node
            return node.args[0] / rewrite(node.args[1], lambda one: frozen(one) if one.op == "size" else one)

        formula = rewrite(
            rewrite(formula, with_head_counts),
            lambda one: frozen(one) if is_uninfected(one) or is_step_in_time(one) else one,
        )
        return rewrite(formula, lambda one: self._frozen[TIME] if one is TIME else one)

    def __call__(
        self, now: Scope, time: Array, inputs: dict[Expr, Array], age_resolution: AgeResolution
    ) -> Array:
        """NaN where it is undefined, or its integrals over age need more effort."""
        scope = Scope(
            inputs | {word: time if node is TIME else now(node) for node, word in self._frozen.items()}
        )
        point = Point(self._rest, scope, age_resolution)
        value, status = reproduction_number(point, *disease_free_balance(point, None))
        return jnp.where(status.code == Status.ok, value, jnp.nan)
