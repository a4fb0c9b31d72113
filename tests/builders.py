"""Small models in a few words."""

import pytest

from jaxepi import Model


def slow(*values):
    """A case that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def flow(source, target, **amount):
    ends = {"from": source, "to": target}
    return {key: end for key, end in ends.items() if end} | amount


def model_of(compartments, *flows, infected="I", bounds=None, **parameters):
    return Model(compartments.split(), infected.split(), flows, parameters, bounds)


def open_model_of(compartments, *flows, **parameters):
    """With births into S and deaths from everywhere, both at the rate `death`, so the population is 1."""
    turnover = flow(None, "S", total="death"), flow(compartments.split(), None, rate="death")
    return model_of(compartments, *flows, *turnover, **parameters)
