"""The Lyapunov functionals of the papers behind the built-in models, along a simulation.

`papers` writes each functional as a sum of `terms`. A term is a Volterra function (`volterra`) of a size, or the
integral of one over age or over a delay (`integrals`). `assumptions` checks that the paper's theorem applies.
"""
