"""What a model's structure decides about its periodic thresholds, before any number is known.

Every flow is written as a formula of *ports*: the sizes, the integrals over age, the lags, and the people who reach
an age at which they leave. Each port is a function of time that depends on what enters one compartment.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from jaxepi.equations.cohorts import cohort_exits
from jaxepi.equations.flows import AgeJump, Flow, Pulse, Rate
from jaxepi.equations.form import Equations
from jaxepi.errors import InputError
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, ONE, ZERO, Expr, apply, constant, name, size, total, walk
from jaxepi.periodic.repeats import parts_in_time

_MOST_ECHOING_AGES = 6  # breakpoints of one compartment. A longer table has only small ones
LEAST_HAZARD = name(
    "least hazard"
)  # of a holding's `varying`. It keeps the rest of a rate from going below 0


class Gate(NamedTuple):
    """An `after`, or a dose at an age."""

    port: Expr
    age: Expr


class Holding(NamedTuple):
    """A compartment that people leave by exits that go by their age alone, at the rate `varying(t)`, and in pulses."""

    compartment: str
    exits: tuple[Flow, ...]
    moves: tuple[Flow, ...]  # those of the exits after which their age still matters
    varying: Expr
    pulses: tuple[Flow, ...]
    weights: dict[Expr, Expr]  # of the ports that are sizes or integrals
    is_aged: bool

    @property
    def gates(self) -> dict[Flow, Gate]:
        return {flow: gate for flow in self.exits if (gate := gate_of(flow))}

    @property
    def ports(self) -> tuple[Expr, ...]:
        return *self.weights, *dict.fromkeys(gate.port for gate in self.gates.values())

    @property
    def is_split(self) -> bool:
        return any(LEAST_HAZARD in flow.amount.leaves for flow in self.exits)


def families(holdings: Sequence[Holding], equations: Equations) -> list[list[Holding]]:
    """Those whose age matters, with those together among which people keep it."""
    found: dict[tuple[str, ...], list[Holding]] = {}
    for one in (one for one in holdings if one.is_aged):
        found.setdefault(equations.compartments[one.compartment].family or (one.compartment,), []).append(one)
    return list(found.values())


def _unavailable(place: str, what: str) -> InputError:
    return InputError(f"period: thresholds are not available where {what}, as in {place}. Simulate instead")


def gate_of(flow: Flow) -> Gate | None:
    return Gate(flow.density, flow.age) if isinstance(flow, AgeJump) else None


def _formulas(flow: Flow) -> list[Expr]:
    parts = flow.route.parts if flow.route else ()
    amounts = (flow.amount, *(term for term, _ in parts))
    return [*(flow.outflow(amount) for amount in amounts), *(spread for _, spread in parts)]


class Cycle:
    def __init__(self, equations: Equations) -> None:
        self.written, self.equations = equations, _with_cohorts_as_doses(equations)
        infected = set(equations.infected)
        self.free_flows = tuple(
            flow.mapped(self._emptied)
            for flow in equations.flows
            if infected.isdisjoint((flow.source, flow.target))
        )
        self.infected_flows = tuple(
            flow for flow in self.equations.flows if not infected.isdisjoint((flow.source, flow.target))
        )
        formulas = (formula for flow in self.free_flows for formula in _formulas(flow))
        self.is_at_rest = not any(flow.kind == "fraction" for flow in self.free_flows) and not any(
            node.op == "time" for node in walk(*formulas)
        )
        self._check()
        self.carriers = self._carriers()
        carrying = dict.fromkeys(port.data for port in self.carriers if port.op != "lag")
        self.carrying = self._holdings(carrying, self.infected_flows, self.carriers)
        members = [] if self.is_at_rest else [one for one in equations.compartments if one not in infected]
        self.free = self._holdings(members, self.free_flows, (*map(size, members), *self.signals))

    def _emptied(self, formula: Expr) -> Expr:
        return algebra.without(formula, self.equations.infected)

    @cached_property
    def _read(self) -> list[Expr]:
        flows = self.infected_flows if self.is_at_rest else (*self.free_flows, *self.infected_flows)
        return list(walk(*(formula for flow in flows for formula in _formulas(flow))))

    @cached_property
    def signals(self) -> tuple[Expr, ...]:
        return tuple(node for node in self._read if node.op in ("size", "integral"))

    @cached_property
    def lags(self) -> tuple[Expr, ...]:
        """Inner ones first."""
        return tuple(node for node in self._read if node.op == "lag")

    @cached_property
    def has_memory(self) -> bool:
        """Whether the sizes of the infected compartments are not enough to tell what comes next."""
        return any(one.is_aged for one in self.carrying) or any(port.op == "lag" for port in self.carriers)

    @cached_property
    def delays(self) -> tuple[Expr, ...]:
        """After which a jump or a bend comes round again."""
        found = [lag.args[1] for lag in self.lags]
        for holding in (*self.free, *self.carrying):
            curves = (*(flow.amount for flow in holding.exits), *holding.weights.values())
            ages = algebra.breakpoints(curves, AGE)[0]
            doses_first = sorted(holding.gates, key=lambda flow: flow.kind == "after")
            found += [
                *(holding.gates[flow].age for flow in doses_first),
                *ages * (len(ages) <= _MOST_ECHOING_AGES),
            ]
        return tuple(found)

    @cached_property
    def means(self) -> dict[Expr, Expr]:
        """A name for the mean of each part of the formulas that follows the time."""
        parts = dict.fromkeys(parts_in_time(self.written.formulas))
        return {part: name(f"mean {index}") for index, part in enumerate(parts)}

    @cached_property
    def averaged(self) -> Equations:
        """With mean rates, and a rate for each pulse. Its state of rest is close to the periodic one, or is it."""

        def mean(node: Expr) -> Expr:
            if node in self.means or not any(part.op == "time" for part in walk(node)):
                return self.means.get(node, node)
            return apply(node.op, *map(mean, node.args), data=node.data)

        def spread_out(flow: Flow) -> Flow:
            if not isinstance(flow, Pulse):
                return flow
            return flow.with_amounts(lambda share: share / flow.times[1]).recast(Rate)

        watched = tuple(one for one in self.signals if one.data not in self.equations.infected)
        flows = tuple(map(spread_out, self.written.flows))
        gates = {gate.port for gate in map(gate_of, flows) if gate}
        observed = tuple(signal for signal in watched if signal not in gates)
        return replace(self.written, flows=flows, observed=observed).mapped(mean)

    def _check(self) -> None:
        equations = self.equations
        for flow in equations.spontaneous:
            raise InputError(f"{flow.place} goes on with nobody infected, so R0 is not defined")
        for flow in equations.flows:
            if isinstance(flow, Pulse) and not flow.repeats:
                raise InputError(f"period: {flow.place} does not repeat. Give it `first` and `every`")
            if flow in equations.infections and equations.carries_age(flow):
                raise _unavailable(flow.place, "new cases keep an age that matters")
            spreads = [spread for _, spread in flow.route.parts] if flow.route else []
            if flow.kind == "fraction" and (flow.amount.has_age or not all(one.is_fixed for one in spreads)):
                raise _unavailable(flow.place, "a pulse depends on the age `a`, or its route changes")
            if flow.kind == "dose" and not all(one.is_fixed for one in (flow.amount, *spreads)):
                raise _unavailable(flow.place, "a dose at an age depends on more than the parameters")
            if flow.kind == "fraction" and flow.target in equations.infected:
                ends = (str(flow.source), flow.target)
                if flow in equations.infections or any(equations.compartments[end].is_aged for end in ends):
                    raise _unavailable(flow.place, "a pulse infects, or moves cases whose age matters")
            if flow.kind in ("after", "dose") and flow in equations.infections:
                raise _unavailable(flow.place, "people are infected at a fixed age")
        for signal in (one for one in self.signals if one.args and one.args[0].is_dynamic):
            raise _unavailable(signal.data, "a formula is not a sum of curves in age, each times a factor")

    def _carriers(self) -> tuple[Expr, ...]:
        """The infected ports that lead on to new cases. Another that empties slowly must not slow a decline."""
        equations = self.equations

        def causes(formula: Expr) -> list[Expr]:
            return [
                leaf
                for leaf in sorted(formula.leaves)
                if (leaf.op == "lag" and equations.needs_infection(leaf))
                or (
                    leaf.op in ("size", "integral")
                    and leaf.data in equations.infected
                    and (
                        leaf is formula or algebra.without(formula, equations.infected, but=leaf) is not ZERO
                    )
                )
            ]

        def feeding(port: Expr) -> list[Expr]:
            if port.op == "lag":
                return [port.args[0]]
            flows = [flow for flow in self.infected_flows if flow.target == port.data]
            flows += [flow for flow in equations.compartments[port.data].exits if flow.kind == "total"]
            # Those who bring their age are followed from where they entered, so that needs a port, if an empty one.
            return [
                Expr("integral", (ZERO,), flow.source)
                if equations.carries_age(flow)
                else flow.outflow(flow.amount)
                for flow in flows
                if not (equations.carries_age(flow) and flow.source == port.data)
            ]

        found = list(
            dict.fromkeys(port for one in equations.infections for port in causes(one.outflow(one.amount)))
        )
        for port in found:  # which grows as it is read
            for other in (other for formula in feeding(port) for other in causes(formula)):
                found += [other] * (other not in found)
        return tuple(found)

    def _holdings(
        self, members: Collection[str], flows: tuple[Flow, ...], ports: tuple[Expr, ...]
    ) -> tuple[Holding, ...]:
        found = tuple(self._holding(one, members, flows, ports) for one in members)
        for family in families(found, self.equations):
            _require_alike(family)
        return found

    def _holding(
        self, compartment: str, members: Collection[str], flows: tuple[Flow, ...], ports: tuple[Expr, ...]
    ) -> Holding:
        equations, every = (
            self.equations,
            [flow.mapped(self._emptied) for flow in flows if flow.source == compartment],
        )
        gates = {gate.port for gate in map(gate_of, every) if gate}
        own = (port for port in ports if port.data == compartment and port not in gates)
        weights = {port: port.args[0] if port.args else ONE for port in own}
        moves = tuple(flow for flow in every if flow.target in members and equations.carries_age(flow))
        for flow in (one for one in moves if one.kind in ("fraction", "total") or one.amount.is_dynamic):
            raise _unavailable(flow.place, "people keep their age in a pulse, or at a rate that changes")
        rates = [flow for flow in every if flow.kind == "rate"]
        is_aged = bool(
            gates
            or equations.compartments[compartment].family
            or any(flow.amount.has_age for flow in rates)
            or any(weight is not ONE for weight in weights.values())
        )
        exits = [
            flow
            for flow in every
            if gate_of(flow) or (is_aged and flow in rates and not flow.amount.is_dynamic)
        ]
        varying, curves = [], []
        for flow in (flow for flow in rates if flow not in exits):
            terms = algebra.separate(flow.amount)
            if terms is None or any(key is not ONE and factor.is_dynamic for key, factor in terms.items()):
                raise _unavailable(flow.place, "a rate of leaving is not a curve in age plus a rate in time")
            varying.append(terms.get(ONE, ZERO))
            curves += [(flow, key * factor) for key, factor in terms.items() if key is not ONE]
        if curves:
            amount = total((*(curve for _, curve in curves), LEAST_HAZARD))
            exits.append(replace(curves[0][0], amount=amount, route=None))
        for flow in (flow for flow in every if flow.kind == "total" and is_aged):
            if compartment in equations.infected:
                raise _unavailable(flow.place, "a `total` takes cases whose age matters")
            varying.append(flow.amount / apply("maximum", size(compartment), constant(1e-37)))
        formulas = *(flow.amount for flow in exits), *weights.values()
        if any(map(algebra.is_long_profile, algebra.nodes_reading(formulas, AGE))):
            # The work of folding the ages onto one period grows with the square of the rows.
            raise _unavailable(compartment, f"an age profile has over {algebra.MOST_ROWS_AS_EDGES} rows")
        pulses = tuple(flow for flow in every if flow.kind == "fraction")
        return Holding(compartment, tuple(exits), moves, total(varying), pulses, weights, is_aged)


def _require_alike(family: Sequence[Holding]) -> None:
    """What follows the time can be kept apart from what follows the age only if it takes all of a family alike."""

    def timed(holding: Holding) -> tuple[Expr, ...]:
        return holding.varying, *(
            formula for flow in holding.pulses for formula in (flow.amount, *flow.timing)
        )

    moves = [flow for one in family for flow in one.moves]
    if len(family) == 1 and not moves:
        return
    for one in family:
        if timed(one) != timed(family[0]) or any(part.has_state or part.indices for part in timed(one)):
            raise _unavailable(
                moves[0].place if moves else one.compartment,
                "people keep their age among groups that a pulse or a changing rate does not empty alike",
            )


def _with_cohorts_as_doses(equations: Equations) -> Equations:
    """A lagged total that takes a share of the cases who entered earlier is no new infection, but an exit at an age."""
    exits = {
        flow: found for flow, found in cohort_exits(equations).items() if flow.source in equations.infected
    }

    def converted(flow: Flow) -> Flow:
        if flow not in exits:
            return flow
        hazard = total(one.amount for one in equations.compartments[str(flow.source)].rates)
        hazard = algebra.without(hazard, equations.infected)
        is_alone = sum(other.source == flow.source for other in exits) == 1
        if flow.amount.has_time or not hazard.is_fixed or not is_alone or (flow.route and flow.route.parts):
            raise _unavailable(flow.place, "a fixed stay among changing rates has lag() in place of `after`")
        share, stay = exits[flow]
        share *= apply("exp", hazard * stay)
        is_all = apply("less", apply("abs", share - ONE), constant(1e-12))
        return flow.recast(AgeJump, amount=apply("where", is_all, ONE, share), age=stay)

    return replace(equations, flows=tuple(map(converted, equations.flows)))
