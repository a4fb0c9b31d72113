"""What a fit needs of the model, whether its data follow a simulation or stand at a steady state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxepi.engine.device import Points


class Predictions:
    """The data are the cells that `is_used` marks, row by row. Results are stored at `saved` rows of their own."""

    is_used: np.ndarray  # by row and observed column
    # Of each observed column. Under least squares, the columns of one series share a variance.
    series: np.ndarray
    used_names: frozenset[str]
    remarks: Sequence[str] = ()  # for `fit_warning`
    # What the search's kernel must solve.
    simulation: Any = None
    times: np.ndarray = np.zeros(0)
    needs_panels = False

    def measure(self, values: Mapping[str, Array], solution: Any, age_resolution: Any) -> tuple[Array, Array]:
        """Inside the search's kernel: the predictions of the data, and a status."""
        raise NotImplementedError

    def fitted(self, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Within the tolerance: the predictions of the data, those by saved row and column, and the status."""
        raise NotImplementedError

    def at_saved_rows(self, of_data: np.ndarray) -> np.ndarray:
        """Numbers that belong to the data, by point, saved row and observed column, with NaN where there is none."""
        raise NotImplementedError
