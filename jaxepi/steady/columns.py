"""The columns that steady states give."""

from jaxepi.question.column import STATUSES, Column, text

R0 = Column("R0")
DFE = Column("dfe_{}", "{} without disease", ("compartments", "flows"), summary="never")
EQ = Column("eq_{}", "{} at equilibrium", ("compartments", "flows"), summary="if infected")
ENDEMIC_STATES = Column("endemic_states", type="int64", has_derivative=False)
GROWTH_RATE = Column("growth_rate", "growth rate")
CRITICAL = Column("critical_{}", "critical {}", ("parameters",))
CRITICAL_STATUS = text("critical_{}_status", STATUSES, about=("parameters",), summary="never")
CRITICAL_SIDE = text("critical_{}_side", ("below", "above"), about=("parameters",), summary="never")
R0_WITHOUT = Column("R0_without_{}", about=("parameters",))
R0_LIMIT = Column("R0_limit_{}", about=("parameters",))
ELASTICITY = Column("elasticity_{}", about=("parameters",))
INTEGRAL = Column("{}", is_stored=False)  # in one of the user's own columns, at equilibrium

OF_EQUILIBRIUM = DFE, EQ, ENDEMIC_STATES
OF_CRITICAL = CRITICAL, CRITICAL_STATUS, CRITICAL_SIDE, R0_WITHOUT, R0_LIMIT
KINDS = R0, *OF_EQUILIBRIUM, GROWTH_RATE, *OF_CRITICAL, ELASTICITY
