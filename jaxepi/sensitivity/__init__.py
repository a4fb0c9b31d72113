"""[sensitivity]: which of the sampled parameters matter most."""
