"""Discretisations in age: from (d/dt + d/da) u = u A, u(0) = b, to ordinary and delay equations in time.

`scheme` says what a discretisation must give, and `choice` picks one for each family: `delay_lines`, `stages` or
`cells`. A scheme gives the transport, -du/da and the inflow b. The term u A is the same for all, and is in `hazards`.
"""
