"""[fit]: the values of some parameters that bring a simulation closest to data."""
