"""Thresholds of models whose rates and pulses repeat."""
