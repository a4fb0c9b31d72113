"""Where the age `a` starts again, and so is no longer the age of the host."""

from collections.abc import Collection

from jaxepi.model.flows import WrittenFlow
from jaxepi.model.model import Model


def first_restart(model: Model, compartments: Collection[str]) -> WrittenFlow | None:
    """A move that sets the age to 0 on the way into these compartments, if there is one."""
    feeding, moves = (
        set(compartments),
        [flow for flow in model._flows if flow.source not in (None, flow.target)],
    )
    # An age that is kept on the way in may have started again further back.
    for _ in model.compartments:
        feeding |= {str(flow.source) for flow in moves if flow.keeps_age and flow.target in feeding}
    return next((flow for flow in moves if flow.target in feeding and not flow.keeps_age), None)
