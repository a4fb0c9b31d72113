"""The columns of [optimize]."""

from jaxepi.question.column import STATUSES, Column, text

BEST = Column("best_{}", "best {}", ("parameters",))
BEST_COST = Column("best_cost", "best cost", has_derivative=False)
OPTIMIZE_STATUS = text("optimize_status", STATUSES)
KINDS = BEST, BEST_COST, OPTIMIZE_STATUS
