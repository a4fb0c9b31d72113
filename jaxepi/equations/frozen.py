"""The equations of the infected if the uninfected, and the time, stayed as they are now. Their R0 is Rt.

Whatever is frozen becomes an input. Each uninfected compartment is replaced by a stand-in that holds one person at
rest, so these equations have a disease-free state whatever the model's births, pulses and series are. A flow from an
uninfected compartment becomes a flux that reads its frozen people, unless the new cases keep their age. Such a flow
stays a rate, and must be given the ages of its source.

Pulses are left out, and so are cases that come at a fixed age or from outside.
"""

from dataclasses import replace

from jaxepi.equations.flows import Flow, Flux, Rate
from jaxepi.equations.form import Equations
from jaxepi.equations.stationary import at_rest, why_unsteady
from jaxepi.errors import InputError
from jaxepi.model.expression import ONE, TIME, Expr, name, rewrite, walk


def is_step_in_time(node: Expr) -> bool:
    """Whether it is a series that holds each value until the next row."""
    return node.op == "steps" and not (node.has_age or node.has_state)


class Frozen:
    """`rest` are the equations, without lags, and `inputs` names each formula whose present value they read."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self.inputs = equations, {TIME: name("frozen time")}
        infections = [flow for flow in equations.infections if flow in (*equations.rates, *equations.fluxes)]
        # An age that matters only after the infection, as to the recovered, is of no concern here.
        among_infected = [
            replace(flow, keeps_age=flow.keeps_age and flow.target in equations.infected)
            for flow in equations.continuous
            if flow.source in equations.infected
        ]
        # The infections whose cases keep an age that matters while they are infected.
        unfrozen = self._with_stand_ins([*infections, *among_infected])
        kept = [flow for flow in infections if unfrozen.carries_age(flow)]
        self.hosts = tuple(dict.fromkeys(str(flow.source) for flow in kept))  # whose ages must be given

        flows = sorted((*infections, *among_infected), key=lambda flow: flow.position)
        frozen = self._with_stand_ins([self._frozen_flow(flow, flow in kept) for flow in flows])
        without_imports = tuple(flow for flow in frozen.flows if flow not in frozen.spontaneous)
        if reason := why_unsteady(replace(frozen, flows=without_imports)):
            raise InputError(f"rt: {reason}")
        self.rest = at_rest(frozen)

    def _with_stand_ins(self, flows: list[Flow]) -> Equations:
        """The equations of these flows, with births and deaths at a rate of 1 in each uninfected compartment."""
        equations = self._equations
        for uninfected in (one for one in equations.names if one not in equations.infected):
            flows.append(Flux(source=None, target=uninfected, amount=ONE))
            flows.append(Rate(source=uninfected, target=None, amount=ONE))
        return replace(equations, flows=tuple(flows), conditions=(), observed=())

    def _frozen_flow(self, flow: Flow, keeps_age: bool) -> Flow:
        """An infection becomes a rate if it `keeps_age`, and else a flux. Any flow then reads the frozen inputs."""
        equations = self._equations
        if keeps_age:
            flow = flow.with_amounts(flow.hazard).recast(Rate)
        elif flow.source not in equations.infected:
            flow = flow.with_amounts(flow.outflow).recast(Flux, keeps_age=False)
        for node in (node for node in walk(flow.amount) if node.op == "integral"):
            if node.data not in equations.infected and node.args[0].has_state:
                raise InputError(f"rt: {flow.place} must be a sum of curves in age, each times a factor")
        return flow.mapped(self._frozen_formula)

    def _frozen_formula(self, formula: Expr) -> Expr:
        """With inputs in place of the uninfected's signals, the series and the time. They are added to `inputs`."""

        def frozen(node: Expr) -> Expr:
            return self.inputs.setdefault(node, name(f"frozen signal {len(self.inputs)}"))

        def is_uninfected(node: Expr) -> bool:
            return node.op in ("size", "integral") and node.data not in self._equations.infected

        def with_frozen_divisor(node: Expr) -> Expr:
            """In a divisor that reads the uninfected, freeze the infected too: the N of S*I/N counts everyone now."""
            if node.op != "divide" or not any(map(is_uninfected, walk(node.args[1]))):
                return node
            return node.args[0] / rewrite(node.args[1], lambda one: frozen(one) if one.op == "size" else one)

        formula = rewrite(formula, with_frozen_divisor)
        formula = rewrite(
            formula, lambda one: frozen(one) if is_uninfected(one) or is_step_in_time(one) else one
        )
        return rewrite(formula, lambda one: frozen(one) if one is TIME else one)
