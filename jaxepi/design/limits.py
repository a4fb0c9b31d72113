"""The limits of a sweep. Each is checked before any memory is taken."""

POINTS = 10**10
SAMPLE_COUNT = 2**30  # the length of a Sobol sequence
SWEPT_NAMES = 1000
TABLE_CELLS = 10**7  # a table is held in memory and in sweep.json
AGES = 10**4
VALUES_PER_POINT = 10**8  # one point's trajectories and densities must fit in memory
