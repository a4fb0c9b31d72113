"""The optimiser that [optimize] and [fit] share: Adam from many starts, and then a trust-region descent."""
