"""What a random model may have. To add a feature, write a function that changes a `Draft`, and list it in `FEATURES`.

In the natural units, the population is about 1 and an infection lasts about 2.
"""

from collections.abc import Callable

from numpy.random import Generator

from benchmarks.honesty import stays
from benchmarks.honesty.draft import Compartment, Draft, Term
from benchmarks.reference.equations import Times

_MEAN_STAYS = {"E": (0.5, 4), "I": (1, 4), "R": (8, 60), "V": (8, 60)}


def skeleton(draft: Draft) -> None:
    """A closed SIR model, with one cohort of each kind at the start."""
    draft.compartments |= {"S": Compartment(), "I": Compartment(is_infected=True), "R": Compartment()}
    _leads(draft, "I", "R")
    draft.initial = {
        "S": draft.draw("size", 0.5, 1, people=1),
        "I": draft.draw("cases", 1e-6, 1e-2, people=1),
        "R": draft.draw("immune", 0.01, 0.3, people=1),
    }
    draft.define("beta", f"{draft.draw('contacts', 0.7, 8)}/(mean_I*size)")


def _leads(draft: Draft, name: str, onward: str) -> None:
    compartment = draft.compartments[name]
    compartment.stay = stays.exponential(draft.draw(f"mean_{name}", *_MEAN_STAYS[name], time=1))
    compartment.onward = onward


def _some_stays(draft: Draft, random: Generator) -> list[str]:
    """One or two of the compartments whose stay is still exponential."""
    plain = [
        name for name, each in draft.compartments.items() if each.stay == stays.exponential(f"mean_{name}")
    ]
    return random.permutation(plain)[: random.integers(1, 3)].tolist()


def _protected(draft: Draft) -> str:
    return "V" if "V" in draft.compartments else "R"


def latency(draft: Draft, _: Generator) -> None:
    draft.compartments["E"] = Compartment(is_infected=True)
    _leads(draft, "E", "I")


def waning(draft: Draft, _: Generator) -> None:
    _leads(draft, "R", "S")


def vaccine(draft: Draft, _: Generator) -> None:
    draft.compartments["V"] = Compartment()
    _leads(draft, "V", "S")
    draft.rate("S", "V", draft.draw("vaccination", 0.002, 0.1, time=-1))


def leaky(draft: Draft, _: Generator) -> None:
    draft.infect(_protected(draft), f"{draft.draw('leak', 0.02, 0.5)}*force")


def phases(draft: Draft, random: Generator) -> str:
    traits = []
    for name in _some_stays(draft, random):
        if (count := int(random.integers(1, 5))) > 1:
            stay = stays.erlang(f"mean_{name}", count)
        else:
            share, ratio = draft.draw(f"hasty_{name}", 0.1, 0.7), draft.draw(f"haste_{name}", 2, 10)
            stay = stays.hyperexponential(f"mean_{name}", share, ratio)
        draft.compartments[name].stay = stay
        traits.append(f"{name} {f'Erlang {count}' if count > 1 else 'hyperexponential'}")
    return ", ".join(traits)


def after(draft: Draft, random: Generator) -> str:
    traits = []
    for name in _some_stays(draft, random):
        mean, is_fixed = f"mean_{name}", random.random() < 0.65
        if is_fixed:
            stay = stays.fixed(mean)
        else:
            stay = stays.shifted(
                draft.draw(f"least_{name}", *(end / 2 for end in _MEAN_STAYS[name]), time=1), mean
            )
        draft.compartments[name].stay = stay
        traits.append(f"{name} {'fixed' if is_fixed else 'shifted'}")
    return ", ".join(traits)


def gamma(draft: Draft, random: Generator) -> str:
    shapes = {name: int(random.integers(2, 13)) for name in _some_stays(draft, random)[:1]}
    for name, shape in shapes.items():
        draft.compartments[name].stay = stays.gamma(f"mean_{name}", shape)
    return ", ".join(f"{name} of shape {shape}" for name, shape in shapes.items())


def infectivity(draft: Draft, random: Generator) -> str:
    fading = draft.draw("fading", 0.2, 1.5, time=-1)
    curves = {
        "falling": [Term("2", fading)],
        "two exponentials": [Term("4", fading), Term("-4", f"3*{fading}")],
    }
    if not any(phase.delay for phase in draft.compartments["I"].phases):
        curves["humped"] = [Term("4", fading, power=1)]
    shape = str(random.choice(list(curves)))
    draft.sources[0] = draft.integral("J", "I", *curves[shape])
    return shape


def lag(draft: Draft, _: Generator) -> None:
    draft.sources[0] = draft.lag("earlier", draft.sources[0], draft.draw("delay", 0.3, 5, time=1))


def stiff(draft: Draft, random: Generator) -> str:
    """Fast exchange with a twin, out of reach of infection. Cases can have one only if they have no age."""
    cases = draft.compartments["I"]
    name = (
        "I"
        if cases.stay == stays.exponential("mean_I") and not cases.terms and random.random() < 0.5
        else "S"
    )
    draft.compartments["Q"] = Compartment(is_infected=name == "I")
    draft.rate(name, "Q", f"{draft.draw('hiding', 0.1, 1)}*{draft.draw('exchange', 1e2, 1e6, time=-1)}")
    draft.rate("Q", name, "exchange")
    draft.equations.is_stiff = True
    return name


def own_unit(draft: Draft, random: Generator) -> str:
    """Cases feed a compartment W that does not count people: germs that infect, or alarm that cuts contacts."""
    is_reservoir = bool(random.random() < 0.6)
    draft.compartments["W"] = Compartment(is_infected=is_reservoir, has_own_unit=True)
    draft.birth("W", f"{draft.draw('shedding', 0.1, 0.5, time=-1, people=-1, own=1)}*I")
    draft.rate("W", None, draft.draw("decay", 0.1, 1, time=-1))
    if is_reservoir:
        draft.sources.append(f"{draft.draw('uptake', 0.1, 1, people=1, own=-1)}*W")
    else:
        draft.factors.append(f"(1/(1 + W/{draft.draw('alarming', 0.01, 0.3, own=1)}))")
    return "reservoir" if is_reservoir else "alarm"


def incidence(draft: Draft, random: Generator) -> str:
    if random.random() < 0.5:
        draft.factors.append(f"(size/({' + '.join(draft.people())}))")
        return "by frequency"
    draft.factors.append(f"(1/(1 + I/{draft.draw('crowded', 0.01, 0.3, people=1)}))")
    return "saturated"


def births(draft: Draft, _: Generator) -> None:
    draft.birth("S", f"{draft.draw('death', 0.004, 0.05, time=-1)}*size")
    for name in draft.people():
        draft.rate(name, None, "death")
    draft.rate("I", None, draft.draw("disease_death", 0.002, 0.1, time=-1))


def pulses(draft: Draft, _: Generator) -> None:
    first, every = draft.draw("first_pulse", 1, 20, time=1), draft.cycle("pulse_gap", 6, 40, 2)
    draft.pulse(_protected(draft), draft.draw("reached", 0.02, 0.7), first, every)


def seasons(draft: Draft, _: Generator) -> None:
    swing, year = draft.draw("swing", 0.03, 0.5), draft.cycle("year", 8, 50)
    draft.factors.append(f"(1 + {swing}*cos(2*pi*t/{year}))")
    draft.has_rest = False


def lockdown(draft: Draft, _: Generator) -> None:
    start, length = draft.draw("closing", 3, 30, time=1), draft.draw("closed", 5, 30, time=1)
    draft.factors.append(f"({draft.draw('kept', 0.1, 0.8)} if {start} <= t < {start} + {length} else 1)")
    draft.equations.breaks += [Times(start), Times(f"{start} + {length}")]
    draft.has_rest = False


def weekends(draft: Draft, _: Generator) -> None:
    week, quiet = draft.cycle("week", 4, 15, 3), draft.draw("quiet", 0.2, 0.9)
    draft.formulas["weekday"] = f"mod(t, {week}) < 5/7*{week}"
    draft.equations.definitions["weekday"] = f"t % {week} < 5/7*{week}"
    draft.factors.append(f"(1 if weekday else {quiet})")
    draft.equations.breaks += [Times(week, week), Times(f"5/7*{week}", week)]
    draft.has_rest = False


def series(draft: Draft, random: Generator) -> None:
    knots = [0.0, *sorted(random.uniform(0, draft.period or draft.until, 12).round(3).tolist())]
    levels = random.uniform(0.4, 1.5, len(knots)).round(3).tolist()
    if draft.period:
        laps = int(draft.until / draft.period) + 1
        knots, levels = [lap * draft.period + knot for lap in range(laps) for knot in knots], levels * laps
    draft.series["mobility"] = knots, levels
    steps = "".join(f"{level} if t < {end} else " for level, end in zip(levels, knots[1:], strict=False))
    draft.equations.definitions["mobility"] = f"{steps}{levels[-1]}"
    draft.factors.append("mobility")
    draft.equations.breaks += [Times(str(knot)) for knot in knots[1:]]
    draft.has_rest = False


# A formula that is about 1 for a time `width`, and where the reference must stop so as not to miss it, in widths.
_NARROW = {
    "hard": ("(onset <= t < onset + width)", (0, 1)),
    "hard, repeated": ("(cos(2*pi*(t - onset)/cycle) > cos(pi*width/cycle))", (-0.5, 0.5)),
    "bell": ("exp(-((t - onset)/width)**2)", (-7, -2, 0, 2, 7)),
    "bell, repeated": ("exp(-(cycle/(pi*width)*sin(pi*(t - onset)/cycle))**2)", (-7, -2, 0, 2, 7)),
    "soft edges": ("(tanh(10*(t - onset)/width) - tanh(10*(t - onset - width)/width))/2", (-2, 0, 1, 3)),
}


def narrow(draft: Draft, random: Generator) -> str:
    """A short campaign or a burst of contacts, whose whole effect does not shrink with its width."""
    shape = str(random.choice([one for one in _NARROW if "repeated" in one or not draft.period]))
    formula, stops = _NARROW[shape]
    draft.draw("onset", 3, 18, time=1)
    draft.draw("width", 1e-3, 0.3, time=1)
    cycle = draft.cycle("cycle", 22, 50) if "cycle" in formula else None
    draft.equations.breaks += [Times(f"onset + {stop}*width", cycle) for stop in stops]
    draft.has_rest = False
    if random.random() < 0.7:
        draft.rate(
            "S", _protected(draft), f"{draft.draw('doses', 0.1, 1.5)}/width*{formula}", is_constant=False
        )
        return f"campaign, {shape}"
    draft.factors.append(f"(1 + {draft.draw('burst', 0.2, 2, time=1)}/width*{formula})")
    return f"burst, {shape}"


# Each with its chance, in the order in which they are applied. A feature may return a few words on what it chose,
# or "" if it found no place.
FEATURES: dict[Callable[[Draft, Generator], str | None], float] = {
    latency: 0.4,
    waning: 0.6,
    vaccine: 0.45,
    leaky: 0.25,
    after: 0.4,
    phases: 0.55,
    gamma: 0.12,
    infectivity: 0.3,
    lag: 0.2,
    stiff: 0.08,
    own_unit: 0.25,
    incidence: 0.5,
    births: 0.8,
    pulses: 0.18,
    seasons: 0.12,
    lockdown: 0.12,
    weekends: 0.08,
    series: 0.08,
    narrow: 0.2,
}
# For a model that repeats. Its reference solves ordinary equations that are not stiff, in an open population.
PERIODIC_FEATURES = FEATURES | dict.fromkeys((after, lag, stiff, lockdown), 0.0)
PERIODIC_FEATURES |= {
    births: 1,
    pulses: 0.5,
    seasons: 0.7,
    weekends: 0.25,
    series: 0.2,
    narrow: 0.3,
    gamma: 0.25,
}
