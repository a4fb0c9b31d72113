"""The Lyapunov functionals of the papers behind the built-in models, along a simulation."""
