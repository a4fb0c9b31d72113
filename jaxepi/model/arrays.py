"""An indexed parameter from a file: a column of values by group, or a matrix."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi.errors import InputError
from jaxepi.model.strata import Stratum


def read_array(written: Mapping[str, Any], strata: Sequence[Stratum], folder: Path) -> np.ndarray:
    """`written` is `{ table = "file" }`. The array has an axis for each stratum."""
    raise InputError("give the values of an indexed parameter as a list")
