"""Survival through age and its integrals, while the rates do not change with time."""
