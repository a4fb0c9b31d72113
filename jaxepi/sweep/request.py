"""What a sweep asks of each of its points."""

from dataclasses import dataclass, field
from typing import Literal

from jaxepi.fit.section import Fit
from jaxepi.model import Model
from jaxepi.optimize.section import Optimize
from jaxepi.simulation.section import Simulate
from jaxepi.steady.section import Outputs


@dataclass(frozen=True)
class Request:
    """Everything that a worker needs to answer any point of a sweep."""

    model: Model  # with [parameters] applied
    swept: tuple[str, ...] = ()  # the numeric names that differ between points; some may be new to the model
    outputs: Outputs = field(default_factory=Outputs)
    simulate: Simulate | None = None
    optimize: Optimize | None = None
    fit: Fit | None = None
    precision: Literal["float64", "float32"] = "float64"
    points: int = 1  # in the whole sweep
