"""The built-in models as `Equations`, written from docs/models.md, for the age profiles that reduce exactly."""

from benchmarks.reference.equations import Equations, Hold, Lag

# The hazard of a stay of two exponential stages, each left at the rate w.
TWO_STAGES = "w^2*a/(1+w*a)"
_MOMENTS = 60


def _open(columns: dict[str, list[str]], births: str = "recruitment") -> Equations:
    equations = Equations(columns={"S": ["S"], "I": ["I"], "R": ["R"]} | columns, infected=["I"])
    equations.initial = {"S": "susceptible", "I": "cases"}
    equations.flow(None, "S", births)
    equations.rate("I", "R", "recovery")
    for states in equations.columns.values():
        for state in states:
            equations.rate(state, None, "death")
    return equations


def _chickenpox(columns: dict[str, list[str]]) -> Equations:
    equations = _open(columns)
    equations.definitions["force"], equations.logged = "beta*I/(1 + saturation*I)", "I"
    equations.rate("S", "I", "force")
    equations.rate("I", None, "disease_death")
    return equations


def _wane_in_two_stages(equations: Equations) -> None:
    equations.rate("S", "V1", "vaccination")
    equations.rate("V1", "V2", "w")
    equations.rate("V2", "S", "w")


def vaccine_stages() -> Equations:
    equations = _chickenpox({"P": ["P"], "V": ["V"]})
    equations.rate("S", "P", "vaccination")
    equations.holds["P"] = Hold("protection", "exp(-death*protection)", "V")
    equations.rate("V", "S", "waning_rate")
    return equations


def vaccine_age() -> Equations:
    equations = vaccine_stages()
    equations.columns["V"] += equations.columns.pop("P")
    return equations


def vaccine_age_smooth() -> Equations:
    """With `TWO_STAGES` for the waning."""
    equations = _chickenpox({"V": ["V1", "V2"]})
    _wane_in_two_stages(equations)
    return equations


def two_ages(force: str) -> Equations:
    """With `TWO_STAGES` for the waning.

    The force may read J0, J1 and K: the integrals of the cases times exp(-c*a), a*exp(-c*a) and exp(-3*c*a).
    """
    equations = _open({"V": ["V1", "V2"]})
    _wane_in_two_stages(equations)
    equations.definitions["force"] = force
    fadings = {"J0": "c", "J1": "c"} | ({"K": "3*c"} if "K" in force else {})
    equations.infected += fadings
    equations.entries["I"] = {state: "1" for state in equations.infected if state != "J1"}
    equations.rate("S", "I", "force")
    equations.flow(None, "J1", "J0")
    for state, fading in fadings.items():
        equations.rate(state, None, f"recovery + death + {fading}")
    return equations


def _sveir() -> Equations:
    equations = _open({"V": ["V"], "E": ["E"]})
    equations.initial = {"S": "susceptible", "E": "cases"}
    equations.infected.append("E")
    equations.rate("S", "V", "vaccination")
    equations.rate("V", "R", "maturation")
    equations.rate("S", "E", "beta*force")
    equations.rate("V", "E", "beta_vaccinated*force")
    equations.rate("E", "I", "onset")
    equations.rate("I", None, "disease_death")
    return equations


def sveir() -> Equations:
    equations = _sveir()
    equations.definitions["force"] = "J1"
    equations.infected += ["J0", "J1"]
    equations.entries["I"] = {"I": "1", "J0": "1"}
    equations.flow(None, "J1", "J0")
    for state in ("J0", "J1"):
        equations.rate(state, None, "recovery + disease_death + death + 1/2")
    return equations


def sveir_delay() -> Equations:
    equations = _sveir()
    equations.definitions["force"] = "onset*exp(-(death + disease_death + recovery)*delay)*earlier"
    equations.definitions["earlier"] = Lag("E", "delay")
    return equations


def newborn_leaky(moments: int = _MOMENTS) -> Equations:
    """By the moments of x = exp(-a/150): Vk integrates x^k over the vaccinated, and Ok over those past the age of 10.

    The efficacy is 0.95*x, so each moment reads the next. Those past the last are left out, which wrongs only
    people who have been exposed that many times. The density at the age of 10 follows from the cumulative force.
    """
    equations = _open({}, "(1 - coverage)*recruitment")
    equations.columns["V"], equations.logged, equations.counters = ["V0"], "I", ["C", "D"]
    equations.definitions |= {
        "force": "beta*I",
        "C_then": Lag("C", "10"),
        "D_then": Lag("D", "10"),
        "exposure": "C - C_then - 0.95*exp((t - 10)/150)*(D - D_then)",
        "turning": "(t > 10)*coverage*recruitment*exp(-10*death - exposure)",
    }
    equations.flow(None, "C", "force")
    equations.flow(None, "D", "force*exp(-t/150)")
    equations.rate("S", "I", "force")
    equations.flow(None, "I", "force*(V0 - 0.95*V1)")
    equations.flow(None, "S", "0.005*O0")
    equations.rate("I", None, "disease_death")
    for k in range(moments):
        for group, entering in (("V", "coverage*recruitment"), ("O", f"turning*exp(-{k}/15)")):
            spared = f"0.95*force*{group}{k + 1}" if k + 1 < moments else "0"
            leaving = f"({k}/150 + death + force)*{group}{k} + 0.005*O{k}"
            equations.flow(None, f"{group}{k}", f"{entering} + {spared} - ({leaving})")
    return equations
