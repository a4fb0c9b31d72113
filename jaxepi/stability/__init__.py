"""Stability of the equilibrium: the rightmost roots of the characteristic equation."""
