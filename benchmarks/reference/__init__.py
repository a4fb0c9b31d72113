"""Solvers that share nothing with jaxepi, from which the benchmarks take their errors."""
