"""The choice between two ways to the rightmost roots.

Zeros of the characteristic determinant (`determinant`) are exact at every frequency, and a count shows that none was
missed. But they need a scalar Laplace transform for each aged state, and hundreds of determinants for each point. So
they serve where no state passes people to another with their age kept, none has a dose, and the blocks are small.

Eigenvalues of the discretised generator (`spectrum`) serve any model, but their cost grows with the cube of the highest
frequency that matters, and that frequency is only estimated.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.engine.device import Points, rows, set_rows
from jaxepi.errors import InputError
from jaxepi.stability.characteristic import characteristic_matrix
from jaxepi.stability.determinant import WORTH_NATIVE, determinant_roots, jacobian_roots
from jaxepi.stability.linearised import AtRest, Linearised, LinearModel
from jaxepi.stability.roots import NONE, Roots

# For the determinant: variables and transported states in the model, and variables in a block that has paths.
_MOST_VARIABLES, _MOST_PATHS, _MOST_IN_BLOCK = 256, 32, 24
# For the eigenvalues: rows of the matrix, and variables beside any transport, since each node keeps a row of those.
_MOST_ROWS, _MOST_BESIDE_NODES = 3000, 1200
_FEWEST_NODES = 8  # of a transported state


class Workload(NamedTuple):
    """Rough figures by which a sweep is planned."""

    seconds_per_point: float
    points_at_once: int  # that memory allows
    worth_native: int  # points in a sweep, from which compiling native code saves time


# By determinant, for a small model. Smooth curves that read the variables differ at every point, so none share panels.
_NO_TRANSPORT = Workload(3e-5, 4096, 2048)
_STEPWISE = Workload(3e-4, 4096, WORTH_NATIVE)
_SMOOTH = Workload(5e-4, 2048, WORTH_NATIVE)
_SMOOTH_WITH_INPUTS = Workload(3e-3, 256, WORTH_NATIVE)
_SMALL = 16  # variables


class RootFinder:
    """Linearises a batch of points, and gives each to the method that suits it."""

    def __init__(self, model: LinearModel) -> None:
        self._model = model
        self._has_determinant = (
            all(family.transport.is_uncoupled for family in model.families)
            and model.transported <= _MOST_PATHS
            and len(model.variables) <= _MOST_VARIABLES
        )
        self.workload = _determinant_workload(model) if self._has_determinant else _generator_workload(model)

    def __call__(self, points: Points, rest: AtRest) -> Roots:
        model, roots = self._model.linearised(points, rest), Roots.none(points.count, np.inf)
        left = np.flatnonzero(model.is_finite)
        if self._has_determinant and len(left):
            found, is_too_large = _by_determinant(model.take(left), points)
            set_rows(roots, left, found)
            left = left[is_too_large]
        for point in left:
            from jaxepi.stability.spectrum import generator_roots  # SciPy is slow to import

            set_rows(roots, point, generator_roots(model.take(np.array([point])), _MOST_ROWS))
        return roots


def _by_determinant(model: Linearised, batch: Points) -> tuple[Roots, np.ndarray]:
    """The roots, and the points that have a block too large for them."""
    is_too_large, found, with_paths = np.zeros(len(model), bool), [], []
    matrix, is_described = characteristic_matrix(model)
    for points, block in matrix.blocks():
        if not block.paths:
            found.append((points, jacobian_roots(block)))
        elif block.size <= _MOST_IN_BLOCK:
            with_paths.append((points, block))
        else:
            is_too_large[points] = True
    zeros = determinant_roots([block for _, block in with_paths], batch)
    found += zip((points for points, _ in with_paths), zeros, strict=True)

    roots = Roots.none(len(model), -np.inf)
    for points, of_block in found:
        set_rows(roots, points, rows(roots, points).joined(of_block))
    set_rows(roots, ~is_described, Roots(NONE, NONE, np.inf))
    return roots, is_too_large


def _determinant_workload(model: LinearModel) -> Workload:
    smooth = [family for family in model.families if not family.transport.is_stepwise]
    if smooth:
        small = _SMOOTH_WITH_INPUTS if any(len(family.inputs) for family in smooth) else _SMOOTH
    else:
        small = _STEPWISE if model.transported else _NO_TRANSPORT
    # Time grows with the cube of the variables. Memory grows with their square, and with the paths.
    size = max(len(model.variables) / _SMALL, 1)
    at_once = small.points_at_once / size**2 / max(model.transported / 2, 1)
    return Workload(small.seconds_per_point * size**3, max(int(at_once), 1), small.worth_native)


def _generator_workload(model: LinearModel) -> Workload:
    """A model is refused if its matrix is too large even with the fewest nodes."""
    least_rows = int(model.is_dynamic.sum() + _FEWEST_NODES * model.transported)
    beside_nodes = len(model.variables) if model.transported else 0
    for count, most in ((least_rows, _MOST_ROWS), (beside_nodes, _MOST_BESIDE_NODES)):
        if count > most:
            raise InputError(
                f"stability: this model needs a matrix of at least {count:,} rows, and the limit is {most:,}. "
                "Merge some groups, or simulate from near the equilibrium"
            )
    seconds = (0.1 if model.transported else 3e-3) + 1e-8 * least_rows**3
    return Workload(seconds, 1, _NO_TRANSPORT.worth_native)
