"""The optimiser that [optimize] and [fit] share: Adam from many starts, and then a trust-region descent.

`multistart` drives both stages. `explore` is the first. `descent` is the second: it keeps a `bundle` of tangents, and
each of its steps solves a `subproblem`, which is a `quadratic` program. `probe` evaluates the model for them.

A *place* is a vector of the varied parameters. A *point* is one of the sweep's, and has a problem of its own.
"""
