"""Times spent in a compartment, each as jaxepi's flow and as the phases that it exactly amounts to."""

from math import factorial
from typing import Any, NamedTuple


class Phase(NamedTuple):
    share: str | None  # of the entrants who start here
    rate: str | None = None
    delay: str | None = None
    is_last: bool = True  # otherwise it leads to the next phase


class Stay(NamedTuple):
    flow: dict[str, Any]
    phases: list[Phase]


def exponential(mean: str) -> Stay:
    return Stay({"rate": f"1/{mean}"}, [Phase("1", f"1/{mean}")])


def erlang(mean: str, count: int) -> Stay:
    rate = f"{count}/{mean}"
    terms = ["1", *(f"({rate}*a)^{power}/{factorial(power)}" for power in range(1, count))]
    phases = [Phase(None if k else "1", rate, is_last=k == count - 1) for k in range(count)]
    return Stay({"rate": f"{rate}*{terms[-1]}/({' + '.join(terms)})"}, phases)


def gamma(mean: str, count: int) -> Stay:
    """With a whole number for its shape, so that it is an Erlang stay."""
    return Stay(
        {"after": {"gamma": {"mean": mean, "sd": f"{mean}/sqrt({count})"}}}, erlang(mean, count).phases
    )


def hyperexponential(mean: str, share: str, ratio: str) -> Stay:
    """A share of the entrants leaves `ratio` times as fast as the rest."""
    fast = f"{share}*exp(-({ratio} - 1)*a/{mean})"
    hazard = f"(1 - {share} + {ratio}*{fast})/(1 - {share} + {fast})/{mean}"
    return Stay({"rate": hazard}, [Phase(f"1 - {share}", f"1/{mean}"), Phase(share, f"{ratio}/{mean}")])


def fixed(length: str) -> Stay:
    return Stay({"after": length}, [Phase("1", delay=length)])


def shifted(least: str, mean: str) -> Stay:
    """Nobody leaves before the age `least`."""
    phases = [Phase("1", delay=least, is_last=False), Phase(None, f"1/{mean}")]
    return Stay({"rate": f"0 if a < {least} else 1/{mean}"}, phases)
