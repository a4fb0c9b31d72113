"""[optimize]: the cheapest values of some parameters that meet the constraints."""
