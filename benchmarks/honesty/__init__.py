"""Whether ok points are within their tolerance, against independent solvers: python -m benchmarks.honesty

`generator` draws a model from `features`, and `draft` writes it twice: as a sweep in random units, and as its exact
reduction in natural ones. `builtin` does the same for the built-in models, and `judge` compares the two.
"""
