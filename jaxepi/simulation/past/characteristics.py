"""The method of characteristics, for a family of compartments among which people keep their age.

Along a = t - birth, the densities of one cohort in all members and groups solve an ordinary differential equation,

    du_i/dt = -h_i(a, t) u_i + (the sum over j of m_ji(a, t) u_j),

where h_i is member i's whole hazard and m_ji the rate of the moves from j to i. The run's recorded signals give both.
Besides, u jumps at doses, at the end of a fixed stay, and at pulses.

Time is cut into *intervals* at the ends of the run's steps, and where the cohort reaches an age at which anything
jumps. Over an interval, each member's own survival exp(-∫h_i) is split off as an integrating factor, and only the
moves are left to a Runge-Kutta step. A compartment by itself is a family with no moves, so its density is what entered
times its survival, with no error but that of the quadratures.

The order is four. It is lower for a move whose rate has a pole at age 0, for an exchange that is much faster than the
run's steps, and for people who arrive in a member beyond its `after`, since they leave only at the interval's end.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.equations.flows import Change, Flow, Pulse, Rate
from jaxepi.equations.form import Equations
from jaxepi.equations.graph import reached
from jaxepi.equations.groups import arriving
from jaxepi.model import algebra
from jaxepi.model.across import whole
from jaxepi.model.expression import AGE, TIME, Expr, total
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import ages_of
from jaxepi.numerics.exponential import exponential_step
from jaxepi.numerics.precision import tiny
from jaxepi.simulation.past.hazards import CohortHazard, Exposure, ScopeAt, age_edges
from jaxepi.simulation.past.recording import Past

Cohort = dict[str, Array]  # one cohort's density in each member
Leaving = Callable[[Expr], Array]  # the density that a flow takes, if its amount is the given formula

_OFF_THE_POLE = 1e-6  # moves are read no nearer to age 0 than this share of the age at an interval's middle
# The logarithm of the integrating factor is at most this. A larger one shows a hazard that the interval does not
# resolve, under which next to nobody survives, and it could overflow.
_LARGEST_LOG_FACTOR = 2.0


def families_feeding(equations: Equations, wanted: Iterable[str]) -> list[tuple[str, ...]]:
    """The `wanted` compartments, with all from which people bring them their age, as disjoint families.

    These can be larger than the families of the equations, which leave out a member whose age no formula reads.
    """
    to_sources = {(str(flow.target), str(flow.source)) for flow in equations.flows if flow.keeps_age}
    families: list[set[str]] = []
    for name in wanted:
        family = reached([name], to_sources)
        joined = family.union(*(other for other in families if other & family))
        families = [*(other for other in families if not other & family), joined]
    return [tuple(sorted(family)) for family in families]


class Characteristics:
    """One family's equation, for one cohort of an age up to `oldest`. `change` is made to each formula of its flows."""

    def __init__(
        self, past: Past, members: Sequence[str], oldest: float, change: Change = lambda formula: formula
    ) -> None:
        self.past, self.members, self.oldest = past, members, oldest
        compartments = [past.equations.compartments[name] for name in members]
        rates = [rate.mapped(change) for one in compartments for rate in one.rates]
        rates += [drain.per_head().mapped(change) for one in compartments for drain in one.drains]
        self._doses = [dose.mapped(change) for one in compartments for dose in one.doses]
        self._afters = [one.after.mapped(change) for one in compartments if one.after]
        self._pulses = [pulse for pulse in past.equations.pulses if pulse.source in members]
        self._moves = list(filter(self._stays_within, rates))
        flows = [*rates, *self._doses, *self._afters, *self._pulses]
        formulas = [formula for flow in flows for formula in flow.formulas]
        # The scope remembers what it has evaluated, and a value that was first traced in a loop cannot leave that loop.
        past.scope.hoist(formulas)

        self.is_autonomous = not self._pulses and not any(formula.is_dynamic for formula in formulas)
        # If nobody passes between members or groups, each one's fixed survival commutes with all else that happens to
        # it. It is then applied once, and not in every interval.
        self._is_coupled = any(map(self._stays_within, flows))
        self._hazards = {
            name: self._hazard([rate for rate in rates if rate.source == name]) for name in members
        }
        # The intervals need not resolve a hazard that is integrated exactly, unless it thins those who move.
        resolved = [rate.amount for rate in rates if self._moves or rate.amount.is_dynamic]
        resolved += [amount for move in self._moves for amount in move.amounts]
        self._break_ages = self._interval_ages(resolved)

    def _stays_within(self, flow: Flow) -> bool:
        """Whether a flow's people go on in the same cohort of this family."""
        return flow.keeps_age and flow.target in self.members

    def _hazard(self, rates: Sequence[Rate]) -> CohortHazard:
        """The intervals must resolve the moves in any case, so those go with the changing part, which is cheaper."""
        scope, oldest = self.past.scope, jnp.asarray(self.oldest, float)
        exact = [rate for rate in rates if not rate.amount.is_dynamic and not self._stays_within(rate)]
        fixed = total(rate.amount for rate in exact)
        changing = total(rate.amount for rate in rates if rate not in exact)
        edges = age_edges(scope, [fixed], oldest) if fixed.has_age else oldest * jnp.arange(2)
        return CohortHazard(scope, fixed, changing, edges)

    def _interval_ages(self, formulas: Sequence[Expr]) -> Array:
        """In order: -1, so that a dose at age 0 ends an interval; the ages of jumps and breakpoints; and infinity."""
        places, switches = algebra.breakpoints(formulas, AGE)
        places += tuple(dose.age for dose in self._doses)
        strata = []
        if self._is_coupled:
            places += tuple(after.age for after in self._afters)
            # Groups that exchange people must take their intervals together.
            indices = frozenset().union(*(formula.indices for formula in (*places, *switches)))
            strata = [stratum for stratum in self.past.equations.strata if stratum.own in indices]
        ages = whole(ages_of(self.past.scope, places, switches), strata).ravel()
        return jnp.concatenate([-jnp.ones(1), jnp.sort(ages), jnp.full(1, jnp.inf)])

    def before_the_run(self, cohort: Cohort, birth: Array, steps: int) -> Cohort:
        """A cohort at time 0, from what it was at its birth before then. The equation must be autonomous."""
        count = steps if self._moves else 1

        def step(index: Array, cohort: Cohort) -> Cohort:
            start, end = ((index + shift - count) * (self.oldest / count) for shift in (0, 1))
            return self._step(cohort, lambda _: self.past.scope, birth, start, end)

        return self._with_fixed_survival(lax.fori_loop(0, count, step, cohort), jnp.zeros_like(birth), -birth)

    def during_the_run(self, cohort: Cohort, birth: Array, age: Array, until: Array) -> Cohort:
        """A cohort at the time `until`, when it has this age, from what it was at its birth or else at time 0."""
        past = self.past
        is_new = birth > past.event_tolerance
        edges, count = past.edges, past.steps
        if self.is_autonomous and not self._moves:  # nothing is left for steps to resolve
            edges, count = past.horizon * jnp.arange(2), jnp.asarray(1)

        def pulsed(cohort: Cohort, start: Array, end: Array) -> Cohort:
            # A pulse misses those born at its time, but for the people who are there at time 0.
            was_born = ~is_new | (birth < end - past.event_tolerance)
            return self._pulsed(cohort, birth, start, end, was_born & (end <= until + past.event_tolerance))

        def step(index: Array, cohort: Cohort) -> Cohort:
            start, end = edges[index], edges[index + 1]
            scope_at = partial(past.at, side=(start + end) / 2)
            return pulsed(self._step(cohort, scope_at, birth, start, jnp.minimum(end, until)), start, end)

        cohort = pulsed(cohort, -past.horizon, jnp.zeros(()))  # the pulses at time 0
        cohort = lax.fori_loop(0, count, step, cohort)
        return self._with_fixed_survival(cohort, jnp.where(is_new, 0, jnp.maximum(-birth, 0)), age)

    def _with_fixed_survival(self, cohort: Cohort, younger: Array, older: Array) -> Cohort:
        """Under the fixed hazards between two ages, unless the intervals have applied them."""
        if self._is_coupled:
            return cohort
        return {
            name: density * jnp.exp(-self._hazards[name].fixed_between(younger, older))
            for name, density in cohort.items()
        }

    def _step(self, cohort: Cohort, scope_at: ScopeAt, birth: Array, start: Array, end: Array) -> Cohort:
        """From one time to another. A cohort that has just the age of a jump at the `end` has not yet taken it."""
        earliest = jnp.maximum(birth, start)
        latest = jnp.maximum(earliest, end)
        tolerance = self.past.event_tolerance

        def interval(index: Array, cohort: Cohort) -> Cohort:
            younger, older = self._break_ages[index], self._break_ages[index + 1]
            first, last = (jnp.clip(birth + age, earliest, latest) for age in (younger, older))
            cohort = self._across_interval(cohort, scope_at, birth, first, last)
            is_in_step = (start - tolerance <= birth + older) & (birth + older < end - tolerance)
            cohort = self._dosed(cohort, scope_at(last), older, is_in_step & (older > younger))
            return self._without_overdue(
                cohort, scope_at(last), lambda stay: (stay <= older) & (birth + stay < end - tolerance)
            )

        return lax.fori_loop(0, len(self._break_ages) - 1, interval, cohort)

    def _exposure(self, name: str, scope_at: ScopeAt, birth: Array, first: Array, last: Array) -> Exposure:
        """A member's cumulative hazard over an interval. It has the fixed part only if the family is coupled."""
        hazard = self._hazards[name]
        changing = hazard.changing_between(scope_at, birth, first, last)
        if not self._is_coupled:
            return changing
        return Exposure(
            changing.first_half + hazard.fixed_between(first - birth, (first + last) / 2 - birth),
            changing.whole + hazard.fixed_between(first - birth, last - birth),
        )

    def _across_interval(
        self, cohort: Cohort, scope_at: ScopeAt, birth: Array, first: Array, last: Array
    ) -> Cohort:
        """Let s run from 0 to 1 over the interval, and let H(s) be a member's cumulative hazard.

        With u = exp(s H(1) - H(s)) v, the equation becomes dv/ds = -H(1) v + arrivals. Its decay is constant, so an
        exponential step takes it exactly. The factor between u and v is 1 at both ends of the interval.
        """
        members = self.members
        exposures = [self._exposure(name, scope_at, birth, first, last) for name in members]
        if not self._moves:
            return {
                name: cohort[name] * jnp.exp(-one.whole) for name, one in zip(members, exposures, strict=True)
            }

        first_half, exposure = map(jnp.stack, zip(*exposures, strict=True))
        log_factor = jnp.clip(exposure / 2 - first_half, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR)
        length, middle = last - first, (first + last) / 2
        middle_age = jnp.maximum(middle - birth, tiny())

        def from_within(time: Array) -> Scope:
            """A formula that switches at an end of the interval has the value that it has inside."""
            age = jnp.maximum(time - birth, _OFF_THE_POLE * middle_age)
            return scope_at(time).at(TIME, time, middle).at(AGE, age, middle_age)

        scopes = {0: from_within(first), 0.5: from_within(middle), 1: from_within(last)}

        def arrivals(s: float, v: Array) -> Array:
            factor = jnp.exp(log_factor) if s == 0.5 else 1
            return length * self._arrivals(dict(zip(members, factor * v, strict=True)), scopes[s]) / factor

        before = jnp.stack([cohort[name] for name in members])
        after = jnp.where(length > 0, exponential_step(-exposure, arrivals, before), before)
        return dict(zip(members, after, strict=True))

    def _arrivals(self, cohort: Cohort, scope: Scope) -> Array:
        """What the moves bring to each member in a unit of time."""
        gains = dict.fromkeys(self.members, jnp.zeros(()))
        for move in self._moves:
            leaving = partial(_share_of, cohort[str(move.source)], True, scope)
            gains[str(move.target)] += arriving(move, leaving, scope)
        return jnp.stack(list(gains.values()))

    def _transferred(self, cohort: Cohort, flow: Flow, leaving: Leaving, scope: Scope) -> Cohort:
        """After a jump or a pulse has taken people from its source, and brought them to its target."""
        cohort = dict(cohort)
        cohort[str(flow.source)] -= leaving(flow.amount)
        if self._stays_within(flow):
            cohort[str(flow.target)] += arriving(flow, leaving, scope)
        return cohort

    def _dosed(self, cohort: Cohort, scope: Scope, age: Array, is_reached: Array) -> Cohort:
        """After the doses at this age. Each takes its share of all who reach it."""
        reaching = cohort
        for dose in self._doses:
            own_age = jnp.asarray(self.past.scope(dose.age))
            is_due, at_dose = is_reached & (own_age == age), scope.at(AGE, own_age, own_age)
            leaving = partial(_share_of, reaching[str(dose.source)], is_due, at_dose)
            cohort = self._transferred(cohort, dose, leaving, scope)
        return cohort

    def _without_overdue(
        self, cohort: Cohort, scope: Scope, has_outlasted: Callable[[Array], Array]
    ) -> Cohort:
        """After the cohort has left each member whose fixed stay it has outlasted."""
        for after in self._afters:
            is_due = has_outlasted(self.past.scope(after.age))
            leaving = partial(_share_of, cohort[str(after.source)], is_due, scope)
            cohort = self._transferred(cohort, after, leaving, scope)
        return cohort

    def _pulsed(self, cohort: Cohort, birth: Array, start: Array, end: Array, is_present: Array) -> Cohort:
        """After the pulses at the `end` of a step. Their shares read the signals from just before it."""
        scope = self.past.at(end, jnp.maximum((start + end) / 2, 0)).given({AGE: jnp.maximum(end - birth, 0)})
        for pulse in self._pulses:
            count = lax.stop_gradient(self._pulses_until(pulse, end) - self._pulses_until(pulse, start))
            share = partial(_compounded, scope, count)
            leaving = partial(_share_of, cohort[str(pulse.source)], is_present & (count > 0), share)
            cohort = self._transferred(cohort, pulse, leaving, scope)
        return cohort

    def _pulses_until(self, pulse: Pulse, time: Array) -> Array:
        """How often a pulse has acted up to this time, inclusive."""
        times, time = [self.past.scope(one) for one in pulse.times], time + self.past.event_tolerance
        if pulse.repeats:
            first, spacing = times
            return jnp.maximum(jnp.floor((time - first) / spacing) + 1, 0)
        return (jnp.stack(times) <= time).sum()


def _share_of(density: Array, is_due: Array | bool, value_of: Callable[[Expr], Array], amount: Expr) -> Array:
    return jnp.where(is_due, density * value_of(amount), 0)


def _compounded(scope: Scope, count: Array, amount: Expr) -> Array:
    """The share that a pulse takes if it acts `count` times at one moment."""
    share = scope(amount)
    return jnp.where(count > 1, 1 - (1 - share) ** jnp.maximum(count, 1), share)
