"""Whether two models are the same but for their parameters."""

from collections import Counter
from dataclasses import replace

from jaxepi.model.model import Model


def have_same_flows(one: Model, other: Model) -> bool:
    """Whether their compartments and flows are written alike, in any order and whatever the flows' names."""

    def structure(model: Model) -> tuple:
        flows = Counter(replace(flow, entry=0, name=None) for flow in model._flows)
        return set(model.compartments), set(model.infected), flows

    return structure(one) == structure(other)
