"""Simulation: upwind age cells, delay lines, and an adaptive time stepper with a global error estimate."""
