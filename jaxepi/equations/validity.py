"""Whether a point's parameters are valid for its equations."""

from jaxepi.causes import Cause
from jaxepi.equations.form import Equations
from jaxepi.model.scope import Scope
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status


def parameter_status(equations: Equations, scope: Scope) -> SolverStatus:
    """Whether the parameters of a point are valid."""
    status = SolverStatus.ok()
    for condition, subject in equations.conditions:
        status = status.unless(scope(condition) != 0, Status.invalid, Cause.OUT_OF_RANGE, subject)
    return status
