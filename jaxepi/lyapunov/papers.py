"""Each paper's Lyapunov functional, as a sum of the terms in `lyapunov.terms`.

Below, a star marks a steady value, and H(x) = x - x* - x* ln(x/x*) is Volterra's function. For a density u,
H[u; w] is the integral over age of α(a) H(u(a)), where α(a) is what someone of age a will yet add to the integral of
w u, at the steady rates. J is the integral of the infectivity times the density of I.

A paper gives one functional for the disease-free state and one for the endemic state. A Volterra function about 0 is
the amount itself, so the endemic form turns into the other when the disease-free state is taken as the steady one.
"""

from collections.abc import Collection

import jax.numpy as jnp
from jax import Array

from jaxepi.errors import InputError
from jaxepi.lyapunov.assumptions import ModelFormulas, Violation, incidence_of, violation_by
from jaxepi.lyapunov.integrals import over_delay
from jaxepi.lyapunov.terms import PathTerms
from jaxepi.lyapunov.volterra import Volterra
from jaxepi.model import Model, load_model
from jaxepi.model.compare import have_same_flows
from jaxepi.model.expression import ZERO, Expr, size
from jaxepi.model.scope import Scope

_LEAST_INFECTION = 1e-100  # stands for J* = 0, so that incidence/J has its limit there


class Functional:
    """One paper's functionals. Making one refuses a model whose form the theorem does not cover."""

    columns: tuple[str, ...] = ("lyapunov",)  # any after the first are for the endemic state only
    recorded: tuple[str, ...] = ("V",)  # the compartments whose densities it reads
    needs_product = False  # whether the incidence must have the form S*g(I)
    # If the user may choose it: its formula, and the leaf for I or J in that.
    incidence: tuple[Expr, ...] = ()

    def __init__(self, formulas: ModelFormulas) -> None:
        self.formulas = formulas
        formulas.require("recruitment", "death")

    def violation(self, scope: Scope, population: Array) -> Array:
        """How the incidence breaks the theorem's assumptions at one point, if it does."""
        if not self.incidence:
            return jnp.asarray(Violation.none)
        return violation_by(incidence_of(scope, *self.incidence), population, self.needs_product)

    def __call__(self, terms: PathTerms) -> list[Array]:
        """The value of each of the `columns` at the saved times."""
        raise NotImplementedError


class _Li(Functional):
    """Li et al. (2016), for an incidence S*g(I)."""

    needs_product = True

    def __init__(self, formulas: ModelFormulas) -> None:
        super().__init__(formulas)
        formulas.require("vaccination", "recovery", "disease_death")
        formulas.require("incidence", reading=[size("S"), size("I")], saying="has the form S*g(I)")
        self.incidence = formulas["incidence"], size("I")

    def infected(self, terms: PathTerms) -> Array:
        """G(I), the integral of 1 - g(I*)/g(u) from I* to I."""
        incidence = incidence_of(terms.scope, *self.incidence)
        volterra = Volterra.for_force(terms.steady["I"], lambda cases: incidence(terms.steady["S"], cases))
        return volterra(terms.log_size("I"))


class VaccineAge(_Li):
    """L11 and L12 of Li et al. (2016), and V of Yang et al. (2015), Theorem 3.11.

    They are H(S) + H[V; waning] + G(I), and the same with H(I) in place of G(I).
    """

    columns = ("lyapunov", "lyapunov_yang")

    def __init__(self, formulas: ModelFormulas) -> None:
        super().__init__(formulas)
        formulas.require_curves("waning")

    def __call__(self, terms: PathTerms) -> list[Array]:
        susceptible = terms.of_size("S")
        vaccinated, _ = terms.of_weighted_density("V", self.formulas["waning"])
        shared = susceptible + vaccinated
        return [shared + self.infected(terms), shared + terms.of_size("I")]


class VaccineStages(_Li):
    """L21 and L22 of Li et al. (2016).

    That is H(S) + G(I) + r (H(V) + the integral of α H(P) over the stay in P).

    r is the share of V that returns to S, and α the survival to the end of P. The paper integrates over the past of
    S, which is what the density of P holds.
    """

    recorded = ("P",)

    def __init__(self, formulas: ModelFormulas) -> None:
        super().__init__(formulas)
        formulas.require("waning_rate")

    def __call__(self, terms: PathTerms) -> list[Array]:
        waning, death = (terms.scope(self.formulas[word]) for word in ("waning_rate", "death"))
        returning = waning / (waning + death)  # the share of V that lives to be susceptible again
        vaccinated = jnp.where(returning > 0, returning * terms.of_size("V"), 0)
        protected, _ = terms.of_weighted_density("P", at_after=returning)
        return [terms.of_size("S") + self.infected(terms) + vaccinated + protected]


class TwoAges(Functional):
    """V1 + V2 + V3 of Boudjema and Touaoula (2018), Theorems 4.1 and 6.3.

    With the incidence f(S, J), that is H(S) + f(S*, J*)/J* H[I; infectivity] + H[V; waning]. In the terms of S and V,
    H is the generalised function that `Volterra.for_force` makes from f(., J*).
    """

    recorded = ("V", "I")

    def __init__(self, formulas: ModelFormulas) -> None:
        super().__init__(formulas)
        formulas.require("vaccination")
        formulas.require_curves("waning", "recovery")
        formula, leaf, infection = formulas.incidence_in_j()
        self.incidence, self.infectivity = (formula, leaf), formulas.infectivity(infection)[0]

    def __call__(self, terms: PathTerms) -> list[Array]:
        incidence, susceptible = incidence_of(terms.scope, *self.incidence), terms.steady["S"]
        infected, per_case = terms.of_weighted_density("I", self.infectivity)
        infection = jnp.maximum(per_case * terms.steady_inflow["I"], _LEAST_INFECTION)
        volterra = Volterra.for_force(susceptible, lambda people: incidence(people, infection))
        doses = volterra.scaled(terms.scope(self.formulas["vaccination"]))
        vaccinated, _ = terms.of_weighted_density("V", self.formulas["waning"], volterra=doses)
        return [
            volterra(terms.log_size("S"))
            + incidence(susceptible, infection) / infection * infected
            + vaccinated
        ]


class NewbornLeaky(Functional):
    """L and U of Peralta et al. (2015), equations (22) and (32): H(S) + H(I) + the integral of H(V) over age."""

    def __init__(self, formulas: ModelFormulas) -> None:
        super().__init__(formulas)
        formulas.require("coverage", "beta", "recovery", "disease_death")
        formulas.require_curves("waning", "efficacy")

    def __call__(self, terms: PathTerms) -> list[Array]:
        return [terms.of_size("S") + terms.of_size("I") + terms.of_density("V")]


class Sveir(Functional):
    """U and W of Wang et al. (2011): H(S) + H(V) + H(E) + (beta S* + beta_vaccinated V*) times a term for the past.

    The paper integrates over the past of E. Here that is H[I; infectivity], plus the integral of H(E) over the delay
    of each lag of E that J reads, times its factor in J.
    """

    recorded = ("I",)

    def __init__(self, formulas: ModelFormulas) -> None:
        super().__init__(formulas)
        formulas.require("vaccination", "maturation", "onset", "beta", "beta_vaccinated")
        formulas.require_curves("recovery", "disease_death")
        lags = [leaf for leaf in formulas["J"].leaves if leaf.op == "lag" and leaf.args[0] is size("E")]
        self.infectivity, self.factors_on_exposed = formulas.infectivity(formulas["J"], [size("E"), *lags])

    def __call__(self, terms: PathTerms) -> list[Array]:
        scope, steady = terms.scope, terms.steady
        delayed = (
            jnp.zeros(()) if self.infectivity is ZERO else terms.of_weighted_density("I", self.infectivity)[0]
        )
        for signal, factor in self.factors_on_exposed.items():
            if signal.op == "lag":
                delay = scope(signal.args[1])
                delayed += scope(factor) * over_delay(
                    terms.past, size("E"), delay, terms.times, Volterra(steady["E"])
                )
        at_risk = (
            scope(self.formulas["beta"]) * steady["S"] + scope(self.formulas["beta_vaccinated"]) * steady["V"]
        )
        return [terms.of_size("S") + terms.of_size("V") + terms.of_size("E") + at_risk * delayed]


_PAPERS = {
    "vaccine_age": VaccineAge,
    "vaccine_stages": VaccineStages,
    "two_ages": TwoAges,
    "newborn_leaky": NewbornLeaky,
    "sveir": Sveir,  # sveir_delay has the same flows
}


def functional_for(model: Model, inputs: Collection[str]) -> Functional:
    """A model is known by its flows, so a user's copy of a built-in has its functional too."""
    for builtin, functional in _PAPERS.items():
        if have_same_flows(load_model(builtin), model):
            return functional(ModelFormulas(model, inputs))
    raise InputError(
        f"a functional is known only for the flows of the built-in models, and '{model.name}' has others. "
        "`stability = true` in [outputs] tests any model's equilibrium"
    )
