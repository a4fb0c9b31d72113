"""The columns of [fit]."""

from jaxepi.question.column import STATUSES, Column, text

ESTIMATE = Column("fit_{}", "fitted {}", ("parameters",))
STANDARD_ERROR = Column("fit_{}_se", "standard error of {}", ("parameters",))
LOSS = Column("fit_loss", "loss of the fit")
FIT_STATUS = text("fit_status", STATUSES)
WARNING = text("fit_warning", tolerance="none", summary="never")
KINDS = ESTIMATE, STANDARD_ERROR, LOSS, FIT_STATUS, WARNING

# In `trajectories`, or for a fit to a steady state in `points`.
FITTED = Column("fitted_{}", about=("observed",), tolerance="simulated", summary="never")
FITTED_ERROR = Column(
    "se_fitted_{}", "standard error of fitted {}", ("observed",), tolerance="none", summary="never"
)
