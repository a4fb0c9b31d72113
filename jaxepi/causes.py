"""Why a point is not ok, and what its author can try.

A kernel carries a cause as a number, the checksum of its phrase, so the number is the same in every process. A kernel
is traced even when its code comes from the cache, so the process that runs it knows its phrases.
"""

import re
import zlib
from enum import Enum

_PHRASES: dict[int, str] = {}  # of the causes that this process has traced


class Cause(Enum):
    """A phrase, in which {} stands for the compartment, flow or parameter at fault, and its remedy."""

    # Of the model.
    OUT_OF_RANGE = "{} is out of range", "Check its value at these points, and the model's `bounds`."
    BAD_FLOW = "{} is negative or not finite", "Check its formula, at every age and time."
    BAD_START = "the start of {} is negative or not finite", "Check `initial`."

    # Of steady states.
    NO_BALANCE = "the population has no state of rest", "Check that births and deaths can balance."
    FILLS = "{} fills without end", "Give it a way out, such as a death rate."
    OUTGROWS = "births outrun deaths", "Balance them, or let deaths rise with the size of the population."
    DIES_OUT = "the population dies out", "Check that births can make up for deaths."
    ENDLESS_INFECTION = "infection grows without bound", "Check that the infected recover or die."
    UNSETTLED = "the search for an endemic state failed", "Check for a rate that jumps, or simulate instead."
    COLLAPSE = "the infection leaves its hosts no state of rest", "It may wipe them out. Simulate to see."
    IN_TRANSIT = "{} adds to a closed population", "Give the flow a `from`, so that everyone is counted."
    UNDECIDED = "the size of {} depends on its history", "Only a `total` empties it. Use `after` or a `rate`."
    MIXED_CASES = "R0 depends on the mix of the first cases", "Check for a ratio of infected compartments."
    AGE_INTEGRAL = "an integral over the ages of {} does not converge", "Check that its curves stay finite."
    MANY_TURNS = "R0 turns too often to search for a critical value", "Give the parameter narrower `bounds`."
    QUADRATURE = "an integral over age does not converge", "Check that the curves in `a` stay finite."

    # Of periodic models.
    NOT_PERIODIC = (
        "{} does not repeat after the period",
        "Make the period a whole number of every season and of every pulse's `every`.",
    )
    MANY_BREAKS = "too many jumps and pulses in a period", "Shorten the period, or smooth the rates."
    NO_CYCLE = "no state without infection was found that repeats", "Simulate without cases, to see."
    PERIOD_MESH = (
        "the finest two meshes of the period disagree",
        "The period may be too long for the fastest rate, or a rate may have a very narrow peak.",
    )

    # Of stability.
    ROOTS = (
        "the rightmost root is not certain",
        "A rate may jump at the equilibrium, or a curve in `a` may have a very narrow peak or a heavy tail.",
    )

    # Of simulations.
    BAD_AGES = "a curve in the age of {} is negative or not finite", "Check its rates, weights and `initial`."
    NOT_A_NUMBER = (
        "the change in {} is not a number",
        "Check its flows for 0/0, or a root of a negative number.",
    )
    DRAINED = (
        "{} is drained",
        "A `total` takes more than there is. Let it taper off, as doses*S/(S + 1) does.",
    )
    OVERDUE = "{} brings people who are older than their `after`", "Let its `fraction` be 0 past that age."
    STIFF = (
        "the model is stiff, and too large for a traced call",
        "Call `simulate` outside `jit`, `vmap` and `grad`, or run a sweep.",
    )
    STEP_LIMIT = "the limit on steps was reached", "Shorten `until`, or raise `tolerance`."
    STEP_TOO_SHORT = "{} changes too fast for any step", "It grows without bound, or a rate is infinite."
    CHATTERING = (
        "the switch in {} chatters",
        "It turns on and off without end. Smooth it: write `I > 100` as (1 + tanh((I - 100)/2))/2.",
    )
    CAPACITY = (
        "too many cohorts or too long a history",
        "Space the pulses out, or shorten `until` or the delays.",
    )
    TOLERANCE = (
        "the finest two resolutions disagree",
        "The run may be chaotic. Shorten `until`, or raise `tolerance`.",
    )

    # Of searches, and of any question that names no cause.
    NO_START = (
        "the model fails at every start of the search",
        "Narrow the bounds in `vary` to values at which the model runs.",
    )
    UNNAMED = "no single cause was found", "Check the parameters, and the formulas at every age and time."

    def code(self, subject: str = "") -> int:
        phrase = self.value[0].replace("{}", subject)
        code = zlib.crc32(phrase.encode()) >> 9 | 1  # float32 holds it too, and 0 is no cause
        while _PHRASES.setdefault(code, phrase) != phrase:
            code += 2
        return code


def phrase_of(code: int) -> str:
    return _PHRASES.get(code, Cause.UNNAMED.value[0])


def remedy_for(phrase: str) -> str:
    patterns = ((re.escape(cause.value[0]).replace(r"\{\}", ".+"), cause.value[1]) for cause in Cause)
    return next((remedy for pattern, remedy in patterns if re.fullmatch(pattern, phrase)), "")
