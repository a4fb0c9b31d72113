"""The columns of `stability`."""

from jaxepi.question.column import Column

STABLE = Column("stable", type="bool", has_derivative=False)
KINDS = (
    STABLE,
    Column("root_real", has_derivative=False),
    Column("root_imag", has_derivative=False, summary="never"),
    Column("cycle_period", "cycle period", has_derivative=False),
    Column("cycle_decay", "cycle decay", has_derivative=False, summary="never"),
)
