"""Runge-Kutta pairs. Each is a tableau in a file of its own."""
