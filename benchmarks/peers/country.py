"""The people and contacts of the groups workload."""

import numpy as np

YEARS = np.arange(2.5, 90, 5)
PEOPLE = 1e7 * (1.5 - YEARS / 90) / len(YEARS)
CASES = 2e-5 * PEOPLE * (YEARS < 20)
_GAPS = abs(YEARS[:, None] - YEARS)
TRANSMISSION = 4e-8 * (0.4 + 4 * np.exp(-((_GAPS / 8) ** 2)) + np.exp(-(((_GAPS - 30) / 8) ** 2)))
DAYS = np.arange(0.0, 365, 7)
