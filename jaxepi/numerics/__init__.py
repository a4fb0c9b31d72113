"""Numerical tools that know nothing of epidemics."""
