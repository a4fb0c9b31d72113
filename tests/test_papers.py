"""Each built-in model against its paper, on seeded random parameters and starts."""

from functools import cache
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from builders import slow
from scipy.integrate import quad
from scipy.optimize import brentq

from jaxepi import load_model
from jaxepi.age.resolution import AGE_RESOLUTIONS
from jaxepi.engine.device import Points
from jaxepi.engine.kernel import Kernel
from jaxepi.lyapunov.papers import functional_for
from jaxepi.lyapunov.terms import PathTerms, steady_inputs
from jaxepi.simulation.past.recording import past_of
from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.resolution import MESHES, Resolution
from jaxepi.simulation.section import Simulate
from jaxepi.status import Status
from jaxepi.steady.problem import Steady

TARGETS = (0.3, 0.7, 1.8, 4.0)  # of R0, up to a random factor
STARTS = 3
TIMES = np.concatenate([[0], np.geomspace(0.05, 300, 40)])
COMMON = {"recruitment": (5, 50), "death": (0.07, 0.12), "recovery": (0.3, 1.5)}
FIRST = {"s0": (5, 500), "v0": (0.5, 20), "i0": (0.01, 10)}


def over_ages(function, low=0.0, high=300.0):
    return quad(function, low, high, epsabs=0, epsrel=1e-11, limit=200)[0]


def root(function, high):
    """The positive root, or 0."""
    return brentq(function, 1e-12, high, xtol=1e-14) if function(1e-12) > 0 else 0.0


def volterra(amount, level):
    return amount - level - level * np.log(amount / level) if level else amount


class VaccineAge:
    """Li et al. (2016), sections 3 and 4."""

    name, parameters = "vaccine_age", {}
    ranges = {
        "vaccination": (0.05, 1),
        "protection": (1, 10),
        "waning_rate": (0.02, 0.5),
        "saturation": (0.01, 0.3),
    }
    initial = {"S": "s0", "I": "i0", "V": "v0*exp(-a/5)"}

    def __init__(self, p):
        self.p, self.leaving = p, p.death + p.recovery + 0.014
        self.returning = p.waning_rate / (p.death + p.waning_rate)
        loss = p.death + p.vaccination * (1 - self.returning * np.exp(-p.death * p.protection))
        self.r0 = p.beta * p.recruitment / (loss * self.leaving)
        cases = max(loss * (self.r0 - 1) / (p.beta + p.saturation * loss), 0)
        self.state = {"S": (p.recruitment - self.leaving * cases) / loss, "I": cases}

    def shared(self):
        """The terms in S and in the vaccinated who are still protected."""
        p, susceptible = self.p, self.state["S"]

        def protected(age):
            steady = p.vaccination * susceptible * np.exp(-p.death * age)
            return (
                self.returning
                * np.exp(p.death * (age - p.protection))
                * volterra(p.v0 * np.exp(-age / 5), steady)
            )

        return volterra(p.s0, susceptible) + over_ages(protected, 0, p.protection)

    def infected(self):
        p, cases = self.p, self.state["I"]
        force = cases / (1 + p.saturation * cases)
        return quad(lambda u: 1 - force * (1 + p.saturation * u) / u, cases, p.i0)[0]

    def first_functionals(self):
        p = self.p
        entering = p.vaccination * self.state["S"] * np.exp(-p.death * p.protection)

        def waning(age):
            steady = entering * np.exp(-(p.death + p.waning_rate) * (age - p.protection))
            return self.returning * volterra(p.v0 * np.exp(-age / 5), steady)

        shared = self.shared() + over_ages(waning, p.protection)
        return [shared + self.infected(), shared + volterra(p.i0, self.state["I"])]


class VaccineStages(VaccineAge):
    name = "vaccine_stages"
    initial = {"S": "s0", "I": "i0", "P": "v0*exp(-a/5)*(a < protection)", "V": "v0"}

    def first_functionals(self):
        p = self.p
        waning = p.vaccination * self.state["S"] * np.exp(-p.death * p.protection) / (p.death + p.waning_rate)
        return [self.shared() + self.infected() + self.returning * volterra(p.v0, waning)]


class TwoAges:
    """Boudjema and Touaoula (2018), with Beddington-DeAngelis incidence and an Erlang time to waning."""

    name = "two_ages"
    parameters = {"w": 1, "waning": "w^2*a/(1+w*a)", "incidence": "beta*S*J/(1 + 0.01*S + 0.02*J)"}
    ranges = {"vaccination": (0.05, 1), "w": (0.1, 0.4)}
    initial = {"S": "s0", "I": "i0*exp(-a)", "V": "v0*exp(-a/5)"}

    def __init__(self, p):
        self.p, self.fading = p, p.death + p.recovery + 1 / 4
        loss = p.death + p.vaccination * (1 - (p.w / (p.w + p.death)) ** 2)
        self.r0 = self.per_contact(p.recruitment / loss, 0) / self.fading**2

        def surplus(new):
            return self.per_contact((p.recruitment - new) / loss, new / self.fading**2) / self.fading**2 - 1

        self.new = root(surplus, p.recruitment)
        self.state = {"S": (p.recruitment - self.new) / loss, "I": self.new / (p.death + p.recovery)}

    def per_contact(self, susceptible, infection):
        return self.p.beta * susceptible / (1 + 0.01 * susceptible + 0.02 * infection)

    def first_functionals(self):
        p, level, infection = self.p, self.state["S"], self.new / self.fading**2
        crowding, lasting = 1 + 0.02 * infection, p.w + p.death

        def convex(people):  # ∫ 1 - f(S*, J*)/f(u, J*) du, in closed form
            return crowding / (crowding + 0.01 * level) * volterra(people, level)

        def vaccinated(age):
            survival = (1 + p.w * age) * np.exp(-lasting * age)
            later = p.w**2 * (age / lasting + 1 / lasting**2) * np.exp(-lasting * age)
            return p.vaccination * later * convex(p.v0 * np.exp(-age / 5) / (p.vaccination * survival))

        def infected(age):
            later = (age / self.fading + 1 / self.fading**2) * np.exp(-age / 4)
            return later * volterra(p.i0 * np.exp(-age), self.new * np.exp(-(p.death + p.recovery) * age))

        return [
            convex(p.s0) + over_ages(vaccinated) + self.per_contact(level, infection) * over_ages(infected)
        ]


class NewbornLeaky:
    """Peralta et al. (2015), equations (12), (17) to (20), (22) and (32)."""

    name = "newborn_leaky"
    parameters = {"w": 1, "waning": "w", "efficacy": "0.9*exp(-a/20)"}
    ranges = {"coverage": (0.2, 0.95), "w": (0.01, 0.1)}
    initial = VaccineAge.initial

    def __init__(self, p):
        self.p = p
        self.r0 = self.ratio(0)
        cases = root(lambda cases: self.ratio(cases) - 1, p.recruitment / p.recovery)
        self.state = {
            "S": self.susceptible(cases),
            "I": cases,
            "V": over_ages(lambda age: self.density(age, cases)),
        }

    def density(self, age, cases):
        p = self.p
        exposure = (p.death + p.w) * age + p.beta * cases * (age + 18 * np.expm1(-age / 20))
        return p.coverage * p.recruitment * np.exp(-min(exposure, 600))

    def susceptible(self, cases):
        p = self.p
        waned = p.w * over_ages(lambda age: self.density(age, cases))
        return ((1 - p.coverage) * p.recruitment + waned) / (p.death + p.beta * cases)

    def ratio(self, cases):
        leaking = over_ages(lambda age: (1 - 0.9 * np.exp(-age / 20)) * self.density(age, cases))
        return self.p.beta * (self.susceptible(cases) + leaking) / (self.p.death + self.p.recovery + 0.05)

    def first_functionals(self):
        p, state = self.p, self.state
        vaccinated = over_ages(lambda age: volterra(p.v0 * np.exp(-age / 5), self.density(age, state["I"])))
        return [volterra(p.s0, state["S"]) + volterra(p.i0, state["I"]) + vaccinated]


class Sveir:
    """Wang et al. (2011), equations (8) to (15) and (20) to (22)."""

    name, parameters = "sveir", {"leak": 1, "beta_vaccinated": "leak*beta"}
    ranges = {"vaccination": (0.05, 1), "maturation": (0.05, 1), "onset": (0.3, 2), "leak": (0.05, 0.8)}
    initial = {"S": "s0", "V": "v0", "E": "i0", "I": "i0*exp(-a)"}

    def __init__(self, p):
        self.p, self.leaving = p, p.death + p.recovery + 0.02
        self.r0 = self.at_risk(0) * self.reach() / (p.death + p.onset)
        exposed = root(lambda e: self.at_risk(e) * self.reach() - p.death - p.onset, p.recruitment / p.onset)
        self.state = self.uninfected(exposed) | {"E": exposed, "I": p.onset * exposed / self.leaving}

    def reach(self):
        return self.p.onset / (self.leaving + 1 / 2) ** 2

    def uninfected(self, exposed):
        p = self.p
        force = p.beta * self.reach() * exposed
        susceptible = p.recruitment / (p.death + p.vaccination + force)
        return {
            "S": susceptible,
            "V": p.vaccination * susceptible / (p.death + p.maturation + p.leak * force),
        }

    def at_risk(self, exposed):
        people = self.uninfected(exposed)
        return self.p.beta * (people["S"] + self.p.leak * people["V"])

    def memory(self):
        p, fading = self.p, self.leaving + 1 / 2

        def integrand(age):
            earlier = p.i0 * np.exp((self.leaving - 1) * age) / p.onset
            return (
                p.onset
                * (age / fading + 1 / fading**2)
                * np.exp(-fading * age)
                * volterra(earlier, self.state["E"])
            )

        return over_ages(integrand, 0, 100)

    def first_functionals(self):
        p, state = self.p, self.state
        sizes = volterra(p.s0, state["S"]) + volterra(p.v0, state["V"]) + volterra(p.i0, state["E"])
        return [sizes + self.at_risk(state["E"]) * self.memory()]


class SveirDelay(Sveir):
    name, ranges = "sveir_delay", Sveir.ranges | {"delay": (0.3, 3)}

    def reach(self):
        return self.p.onset * np.exp(-self.leaving * self.p.delay)

    def memory(self):
        return self.reach() * self.p.delay * volterra(self.p.i0, self.state["E"])


PAPERS = (VaccineAge, VaccineStages, TwoAges, NewbornLeaky, Sveir, SveirDelay)
for_every_paper = pytest.mark.parametrize("paper", PAPERS, ids=lambda paper: paper.name)


@cache
def drawn(paper):
    """Each set of parameters with several starts, as closed forms and as points."""
    random, rows = np.random.default_rng(PAPERS.index(paper)), []

    def draw(ranges):
        return {name: np.exp(random.uniform(*np.log(ends))) for name, ends in ranges.items()}

    for target in TARGETS:
        values = draw(COMMON | paper.ranges)
        values["beta"] = (
            1e-3 * target * random.uniform(0.9, 1.1) / paper(SimpleNamespace(**values, beta=1e-3)).r0
        )
        rows += [values | draw(FIRST) for _ in range(STARTS)]
    points = Points({name: np.array([row[name] for row in rows]) for name in rows[0]}, len(rows))
    return [paper(SimpleNamespace(**row)) for row in rows], points, load_model(paper.name, **paper.parameters)


@cache
def at_rest(paper):
    _, points, model = drawn(paper)
    steady = Steady(model, points.values)

    def answer(values):
        point = steady.at(values, AGE_RESOLUTIONS[1])
        state = point.states()[1]
        return (
            point.r0(),
            point.growth_rate(),
            state.values,
            state.status.code,
            steady_inputs(state),
        )

    return Kernel(answer, 4)(points)


@cache
def simulated(paper):
    """The last state, and the functionals by point and time."""
    _, points, model = drawn(paper)
    functional, resolution = functional_for(model, points.values), Resolution(MESHES[1])
    simulation = Simulation(
        model, points.values, Simulate(initial=paper.initial), recorded=functional.recorded
    )

    def run(values):
        times = jnp.asarray(TIMES)
        solution = simulation.solve(values, times, resolution, jnp.array([1e-4, 1e-6, 1, 1e5]))
        past = past_of(simulation, values, solution, resolution, TIMES[-1])
        return solution.saved[-1], solution.status, functional(PathTerms(past, times))

    last, status, functionals = Kernel(run, 4)(points.given(at_rest(paper)[-1]))
    assert (status == Status.ok).all()
    return dict(zip(simulation.structure.columns, last.T, strict=True)), functionals


@for_every_paper
def test_r0_and_the_equilibrium_equal_the_closed_forms(paper):
    closed, (r0, _, state, status, _) = drawn(paper)[0], at_rest(paper)
    assert (r0.status.code == Status.ok).all() and (status == Status.ok).all()
    np.testing.assert_allclose(r0.value, [point.r0 for point in closed], rtol=1e-8)
    for name in closed[0].state:
        np.testing.assert_allclose(state[name], [point.state[name] for point in closed], rtol=1e-8)


@for_every_paper
def test_the_growth_rate_has_the_sign_of_r0_less_one(paper):
    signs = np.sign([point.r0 - 1 for point in drawn(paper)[0]])
    assert set(signs) == {-1, 1}
    np.testing.assert_array_equal(np.sign(at_rest(paper)[1].value), signs)


@pytest.mark.parametrize(
    "paper",
    [slow(paper) if paper.name in ("two_ages", "sveir", "newborn_leaky") else paper for paper in PAPERS],
    ids=lambda paper: paper.name,
)
def test_every_start_reaches_the_state_that_r0_picks(paper):
    closed, last = drawn(paper)[0], simulated(paper)[0]
    for name in closed[0].state:
        np.testing.assert_allclose(last[name], [point.state[name] for point in closed], rtol=1e-3, atol=1e-6)


@for_every_paper
def test_each_functional_starts_at_the_papers_value_and_never_rises(paper):
    first = np.transpose([point.first_functionals() for point in drawn(paper)[0]])
    for found, expected in zip(simulated(paper)[1], first, strict=True):
        np.testing.assert_allclose(found[:, 0], expected, rtol=1e-6)
        assert (np.diff(found) <= 1e-7 * found[:, :1]).all()
        assert (np.abs(found[:, -1]) <= 1e-5 * found[:, 0]).all()
