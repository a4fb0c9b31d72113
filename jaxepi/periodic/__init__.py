"""Thresholds of models whose rates and pulses repeat after a period.

`problem` is the entry, and `form` sorts the equations before any number is known. At a point, `meshing` cuts one period
into panels, on which every signal is a polynomial (`mesh`, `cycle`). `disease_free` finds the periodic state without
infection, and `outbreak` linearises around it. `thresholds` and `critical` search for the values at which the dominant
Floquet multiplier is 1. That multiplier comes from `monodromy` for ordinary differential equations, and from
`power_method` where ages or lags give them a memory. Transport through age is a matrix on the mesh, from `convolution`
where age and time separate, and else from `characteristics`.
"""
