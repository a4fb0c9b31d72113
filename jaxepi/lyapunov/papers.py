"""Each paper's functional. With the disease-free state as the steady one, the endemic form turns into the other."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxepi.errors import InputError
from jaxepi.lyapunov.assumptions import Form, Gap, gap_in, incidence_of
from jaxepi.lyapunov.course import Course
from jaxepi.lyapunov.memory import over_lag
from jaxepi.lyapunov.penalty import Penalty
from jaxepi.model import Model, load_model
from jaxepi.model.expression import ZERO, Expr, size
from jaxepi.model.scope import Scope

_TRACE = 1e-100  # of infection, at which the incidence is linear in it


class Functional:
    """Making one refuses a model whose form the theorem does not cover."""

    columns: tuple[str, ...] = ("lyapunov",)  # any after the first are for the endemic state only
    recorded: tuple[str, ...] = ("V",)
    incidence: tuple[Expr, ...] = ()  # where the user may shape it: its formula, and the infection in that

    def __init__(self, form: Form) -> None:
        self.form = form
        form.require("recruitment", "death")

    def gap(self, scope: Scope, population: Array) -> Array:
        if not self.incidence:
            return jnp.asarray(Gap.none)
        return gap_in(incidence_of(scope, *self.incidence), population, must_be_product=isinstance(self, _Li))

    def __call__(self, course: Course) -> list[Array]:
        raise NotImplementedError


class _Li(Functional):
    """Li et al. (2016), for an incidence S*g(I)."""

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        form.require("vaccination", "recovery", "disease_death")
        form.require("incidence", reading=[size("S"), size("I")], saying="has the form S*g(I)")
        self.incidence = form["incidence"], size("I")

    def infected(self, course: Course) -> Array:
        incidence = incidence_of(course.scope, *self.incidence)
        penalty = Penalty.of_force(course.steady["I"], lambda cases: incidence(course.steady["S"], cases))
        return penalty(course.log_size("I"))


class VaccineAge(_Li):
    """L11 and L12 of Li et al. (2016), and V of Yang et al. (2015), Theorem 3.11."""

    columns = ("lyapunov", "lyapunov_yang")

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        form.require_curves("waning")

    def __call__(self, course: Course) -> list[Array]:
        shared = course.plain("S") + course.prospects("V", self.form["waning"])[0]
        return [shared + self.infected(course), shared + course.plain("I")]


class VaccineStages(_Li):
    """L21 and L22 of Li et al. (2016). The past of S is in the density of P."""

    recorded = ("P",)

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        form.require("waning_rate")

    def __call__(self, course: Course) -> list[Array]:
        waning, death = (course.scope(self.form[word]) for word in ("waning_rate", "death"))
        returning = waning / (waning + death)
        vaccinated = jnp.where(returning > 0, returning * course.plain("V"), 0)
        protected, _ = course.prospects("P", at_after=returning)
        return [course.plain("S") + self.infected(course) + vaccinated + protected]


class TwoAges(Functional):
    """V1 + V2 + V3 of Boudjema and Touaoula (2018), Theorems 4.1 and 6.3."""

    recorded = ("V", "I")

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        form.require("vaccination")
        form.require_curves("waning", "recovery")
        formula, leaf, infection = form.incidence_in_j()
        self.incidence, self.infectivity = (formula, leaf), form.infectivity(infection)[0]

    def __call__(self, course: Course) -> list[Array]:
        incidence, susceptible = incidence_of(course.scope, *self.incidence), course.steady["S"]
        infected, per_case = course.prospects("I", self.infectivity)
        infection = jnp.maximum(per_case * course.steady_inflow["I"], _TRACE)
        penalty = Penalty.of_force(susceptible, lambda people: incidence(people, infection))
        doses = penalty.scaled(course.scope(self.form["vaccination"]))
        vaccinated, _ = course.prospects("V", self.form["waning"], penalty=doses)
        return [
            penalty(course.log_size("S"))
            + incidence(susceptible, infection) / infection * infected
            + vaccinated
        ]


class NewbornLeaky(Functional):
    """L and U of Peralta et al. (2015), equations (22) and (32)."""

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        form.require("coverage", "beta", "recovery", "disease_death")
        form.require_curves("waning", "efficacy")

    def __call__(self, course: Course) -> list[Array]:
        return [course.plain("S") + course.plain("I") + course.all_ages("V")]


class Sveir(Functional):
    """U and W of Wang et al. (2011). The past of E is in the density of I, or in the history of a lag."""

    recorded = ("I",)

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        form.require("vaccination", "maturation", "onset", "beta", "beta_vaccinated")
        form.require_curves("recovery", "disease_death")
        lags = [leaf for leaf in form["J"].leaves if leaf.op == "lag" and leaf.args[0] is size("E")]
        self.infectivity, self.exposed = form.infectivity(form["J"], [size("E"), *lags])

    def __call__(self, course: Course) -> list[Array]:
        scope, steady = course.scope, course.steady
        memory = jnp.zeros(()) if self.infectivity is ZERO else course.prospects("I", self.infectivity)[0]
        for signal, factor in self.exposed.items():
            if signal.op == "lag":
                delay = scope(signal.args[1])
                memory += scope(factor) * over_lag(
                    course.past, size("E"), delay, course.times, Penalty(steady["E"])
                )
        at_risk = scope(self.form["beta"]) * steady["S"] + scope(self.form["beta_vaccinated"]) * steady["V"]
        return [course.plain("S") + course.plain("V") + course.plain("E") + at_risk * memory]


_PAPERS = {
    "vaccine_age": VaccineAge,
    "vaccine_stages": VaccineStages,
    "two_ages": TwoAges,
    "newborn_leaky": NewbornLeaky,
    "sveir": Sveir,  # sveir_delay has the same flows
}


def functional_for(model: Model, inputs: Collection[str]) -> Functional:
    """A model is known by its flows, so a user's copy of a built-in has its functional too."""

    def structure(model: Model) -> tuple:
        flows = Counter(replace(flow, entry=0, name=None) for flow in model._flows)
        return set(model.compartments), set(model.infected), flows

    for builtin, functional in _PAPERS.items():
        if structure(load_model(builtin)) == structure(model):
            return functional(Form(model, inputs))
    raise InputError(
        f"a functional is known only for the flows of the built-in models, and '{model.name}' has others. "
        "`stability = true` in [outputs] tests any model's equilibrium"
    )
