"""Sweeps: the sweep file, the questions that it asks, and the devices that answer them."""
