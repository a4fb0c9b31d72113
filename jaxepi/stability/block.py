"""The kernel that finds the rightmost roots of one block of the characteristic matrix, at one point.

The matrix at the exponent s is

    M(s) = diag(s or 1) - G - the sum of the transfer matrices of the paths

with s for a variable that has a differential equation, and 1 for one that is given by the others. `characteristic` says
what G and the paths are. The kernel knows nothing of a model but the sizes of these arrays, and those are padded to a
few classes, so that its compiled code serves many models.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.argument_principle import Asymptote
from jaxepi.numerics.complexes import Complex, determinant
from jaxepi.numerics.deflation import NEGLIGIBLE, ROUNDING, Analytic
from jaxepi.numerics.lanes import when
from jaxepi.numerics.laplace import transform, transform_bound
from jaxepi.numerics.precision import tiny
from jaxepi.numerics.rightmost import RightmostZeros, rightmost_zeros

FEW_PANELS = 4  # so few are computed even where they are padding
_DECADES = 16.0  # on either side of 1, within which the bound on the frequency is sought
_BISECTIONS = 9  # which find it to 15%
_LEAST_DETERMINANT = 0.05  # more than exp(-pi)
# A delay gives a chain of roots, of which the first is about three quarters of a turn up. In units of 1/delay:
_CHAIN = Complex(-np.array([0.0, 4, 10, 25]), np.full(4, 4.7))
_IMAGINARY_AXIS = Complex(np.zeros(4), np.array([1e-9, 5.0**-3, 5.0**-1, 5.0]))  # in units of the scale
_BOUND_OVER_FEEDBACK = 20  # roughly the bound on the frequency, over the rate of the feedback that makes it
_LEAST_CAPACITY = 8  # known roots. It is raised to the power of 2 above the number of variables
# The accuracy of a root is tested at a distance of these shares of its real part and of its modulus, and so many
# roundings. There the last two terms of the series may change the determinant by this share of it.
_OF_REAL_PART, _OF_MODULUS, _ROUNDINGS, _MOST_CHANGE = 1e-6, 1e-8, 10, 0.9
_DOUBT = 1e-3  # a root that fails that test may truly lie this share of its modulus further right

Transform = Callable[[Array, Complex], tuple[Any, Any]]


class PackedPaths(NamedTuple):
    """The arrays of `path.TransportPath`, each with a first axis by path. A panel without width is padding."""

    widths: Any
    hazards: Any
    # By panel, term, and then the weights, the sources and the correlation of each two: see `TransportPath.series`.
    series: Any
    entry: Any
    exit: Any
    rows: Any  # by weight and variable: 1 for the variable that it adds to
    columns: Any  # by source and variable: 1 for the variable that drives it


class PackedBlock(NamedTuple):
    constant: Any  # G
    is_dynamic: Any  # by variable: whether it has a differential equation
    paths: PackedPaths
    abscissa: Any  # the real part left of which the transforms cannot be trusted
    guesses: Complex  # at the roots
    conserves: Any  # whether a root of 0 only says that a number of people is fixed

    @property
    def own_rates(self) -> Array:
        """The diagonal of G, for the dynamic variables."""
        return (self.constant * np.eye(len(self.constant))).sum(1) * self.is_dynamic


def rightmost_roots(block: PackedBlock) -> RightmostZeros:
    """The rightmost zero and pair of det M. A root that the series do not give accurately counts as unknown."""
    frequency_bound = jax.jit(lambda real: _frequency_bound(block, real))
    lengths = block.paths.widths.sum(1)
    highest = frequency_bound(jnp.maximum(block.abscissa, 0))
    # The bound gives the rate of the feedback, unless that is weak at every frequency or at none.
    is_informative = (highest > 10 ** (1 - _DECADES)) & (highest < jnp.inf)
    feedback = jnp.where(is_informative, highest / _BOUND_OVER_FEEDBACK, 1 / lengths.max())
    scale = lax.stop_gradient(jnp.maximum(feedback, jnp.abs(block.own_rates).max()))

    def dominant_phase(exponent: Complex) -> Array:
        """That of the product of M's diagonal, which det M follows at high frequencies."""
        return jnp.where(block.is_dynamic, (exponent - block.own_rates).phase(), 0).sum()

    function = Analytic(jax.jit(lambda exponent: _determinant(block, scale, exponent)), block.abscissa, scale)
    guesses = Complex.concatenated(block.guesses, _IMAGINARY_AXIS * scale, _CHAIN * (1 / lengths[:, None]))
    capacity = max(_LEAST_CAPACITY, 1 << len(block.constant).bit_length())
    found = rightmost_zeros(
        function, Asymptote(frequency_bound, dominant_phase), guesses, capacity, block.conserves
    )
    if block.paths.series.shape[2] == 1:  # constants are exact
        return found
    roots = Complex.concatenated(found.zero, found.pair)
    is_accurate = lax.map(lambda root: _is_accurate(block, scale, root), roots)
    doubtful = jnp.where(is_accurate, -jnp.inf, roots.real + _DOUBT * abs(roots) + NEGLIGIBLE * scale)
    return found._replace(unknown_below=jnp.maximum(found.unknown_below, doubtful.max()))


def _determinant(block: PackedBlock, scale: Array, exponent: Complex) -> Complex:
    """That of M, with each differential equation divided by `scale`, so that no unit of time makes it overflow."""
    diagonal = (exponent * block.is_dynamic + ~block.is_dynamic)[:, None] * np.eye(len(block.constant))
    transfer = _transfer(block.paths, exponent, transform, lambda real: Complex(real, jnp.zeros_like(real)))
    return determinant(
        (diagonal - transfer - block.constant) * jnp.where(block.is_dynamic, 1 / scale, 1)[:, None]
    )


def _is_accurate(block: PackedBlock, scale: Array, root: Complex) -> Array:
    """Whether a root would move by less than a millionth of its real part, if the series were two terms shorter.

    At that distance from the root, dropping the terms must change the determinant by less than its value (Rouché).
    """
    nearby = root + (
        _OF_REAL_PART * jnp.abs(root.real) + _OF_MODULUS * abs(root) + _ROUNDINGS * ROUNDING * scale
    )
    terms = block.paths.series.shape[2]

    def with_terms(count: Array) -> Complex:
        series = jnp.where(np.arange(terms)[:, None] < count, block.paths.series, 0)
        return _determinant(block._replace(paths=block.paths._replace(series=series)), scale, nearby)

    values = lax.map(with_terms, np.array([terms - 2, terms]))
    return jnp.isnan(root.real) | (abs(values[0] / values[1] - 1) < _MOST_CHANGE)


def _frequency_bound(block: PackedBlock, real: Array) -> Array:
    """A frequency above which, right of `real`, det M has no zero and is within pi in phase of its diagonal's product.

    Write M = D (I - K), where D is diag(s - own rate, or 1), and let B bound the moduli of K's entries. If the pivots
    of I - B are positive, the spectral radius of B is below 1. Then |log det(I - K)| <= -log det(I - B), term by term
    in the series of traces. B falls as the frequency rises, so bisection finds where det(I - B) > exp(-pi).
    """
    identity = np.eye(len(block.constant))
    coupling = jnp.abs(block.constant - block.own_rates[:, None] * identity)
    paths = block.paths._replace(entry=jnp.abs(block.paths.entry), exit=jnp.abs(block.paths.exit))

    def bisect(decade: Array, step: Any) -> tuple[Array, None]:
        frequency = jnp.exp((decade - step) * np.log(10))
        gains = coupling + _transfer(paths, Complex(real, frequency), transform_bound, jnp.asarray)
        pivots = _pivots(identity - gains * jnp.where(block.is_dynamic, 1 / frequency, 1)[:, None])
        is_weak = (pivots.min() > 0) & (pivots.prod() > _LEAST_DETERMINANT)
        return jnp.where(is_weak, decade - step, decade), None

    decade, _ = lax.scan(bisect, jnp.asarray(_DECADES), _DECADES * 0.5 ** np.arange(_BISECTIONS))
    return lax.stop_gradient(jnp.where(decade < _DECADES, jnp.exp(decade * np.log(10)), jnp.inf))


def _pivots(matrix: Array) -> Array:
    """Those of Gaussian elimination without exchanges."""

    def eliminate(matrix: Array, _: None) -> tuple[Array, Array]:
        complement = matrix[1:, 1:] - matrix[1:, :1] * (matrix[:1, 1:] / matrix[0, 0])
        return jnp.pad(complement, (0, 1)), matrix[0, 0]

    return lax.scan(eliminate, matrix, length=len(matrix))[1]


class _Response(NamedTuple):
    """Of a path up to some age: its density there, and what its weights have read until then."""

    density: Any  # for a unit that enters at age 0
    read: Any  # by weight
    source_density: Any  # by source, for a unit of its variable
    source_read: Any  # by weight and source


def _transfer(
    paths: PackedPaths, exponent: Complex, transformed: Transform, number: Callable[[Array], Any]
) -> Any:
    """What each variable (row) gets from each (column) through all paths.

    With `transform` this is a `Complex`, and with `transform_bound` a real bound on it.
    `number` turns a real array into that type.
    """

    def add_path(total: Any, path: PackedPaths) -> tuple[Any, None]:
        response = _response(path, exponent, transformed, number)
        return total + jax.tree.map(lambda *parts: _by_variable(path, _Response(*parts)), *response), None

    size = paths.entry.shape[1]
    return lax.scan(add_path, number(jnp.zeros((size, size))), paths)[0]


def _response(
    path: PackedPaths, exponent: Complex, transformed: Transform, number: Callable[[Array], Any]
) -> Any:
    """That of one path, at its end."""
    weights, sources = len(path.rows), len(path.columns)

    def across(before: _Response, width: Array, hazard: Array, series: Array) -> _Response:
        parts, survival = transformed(series, (exponent + hazard) * width)
        read, gained = parts[:weights], parts[weights : weights + sources]
        within = jax.tree.map(lambda part: part[weights + sources :].reshape(weights, sources), parts)
        # Subnormal numbers are slow.
        density = jax.tree.map(
            lambda part: jnp.where(jnp.abs(part) < tiny(), 0, part), before.density * survival
        )
        return _Response(
            density,
            before.read + read * before.density,
            before.source_density * survival + gained,
            before.source_read + read[:, None] * before.source_density[None] + within,
        )

    def add_panel(before: _Response, panel: tuple[Array, Array, Array]) -> tuple[_Response, None]:
        if len(path.widths) <= FEW_PANELS:
            return across(before, *panel), None
        return when(panel[0] > 0, lambda: across(before, *panel), before), None

    at_entry = jnp.ones(()), jnp.zeros(weights), jnp.zeros(sources), jnp.zeros((weights, sources))
    return lax.scan(add_panel, _Response(*map(number, at_entry)), (path.widths, path.hazards, path.series))[0]


def _by_variable(path: PackedPaths, response: _Response) -> Array:
    """The real or the imaginary part of one path's transfer matrix."""
    from_entry = path.exit * response.density
    from_sources = path.exit[:, None] * response.source_density
    if len(path.rows):
        from_entry += (path.rows * response.read[:, None]).sum(0)
        from_sources += (path.rows[:, :, None] * response.source_read[:, None]).sum(0)
    matrix = from_entry[:, None] * path.entry
    if len(path.columns):
        matrix += (from_sources[:, :, None] * path.columns).sum(1)
    return matrix
