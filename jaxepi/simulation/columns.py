"""The columns that a simulation gives."""

from jaxepi.question.column import Column

FINAL = Column("final_{}", "final {}", ("compartments",), tolerance="simulated", summary="if infected")
TOTAL = Column("total_{}", "total {}", ("flows",), tolerance="simulated")
PEAK = Column("peak_{}", "peak {}", ("infected",), tolerance="simulated")
PEAK_TIME = Column("peak_time_{}", "time of peak {}", ("infected",), tolerance="none")
ERROR = Column("error", tolerance="none", has_derivative=False)
KINDS = FINAL, TOTAL, PEAK, PEAK_TIME, ERROR

CUMULATIVE = Column("cumulative_{}", "cumulative {}", ("flows",), tolerance="simulated")  # in `trajectories`
RT = Column("Rt", tolerance="simulated")
