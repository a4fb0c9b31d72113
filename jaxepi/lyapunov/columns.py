"""The columns of `lyapunov`. The functionals themselves are in `trajectories`."""

from jaxepi.question.column import Column, text

LYAPUNOV = Column("lyapunov", "Lyapunov functional", tolerance="simulated")
NOTE = text("lyapunov_note")
KINDS = (NOTE,)
