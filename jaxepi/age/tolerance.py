"""The error that a step of the propagator in age may make, and the ages that add enough to matter.

The propagator carries several initial densities (*rows*) of several *states*, and integrates each against several
weights (*slots*). An integral's *size* is the sum of the magnitudes of its parts. A step is accepted if the two ratios
here, of its estimated error to the allowed one, are at most 1.

An error matters only relative to the whole of an integral, which is not known on the way. So the propagator marches
twice. The first march is rough: it judges errors against the integrals so far, and gives a `RoughSurvey`. The second
holds its errors to a share of the sizes in that, and stops at the age past which nothing significant was added.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.age.dense import DenseRequest
from jaxepi.age.ends import vast
from jaxepi.age.resolution import AgeResolution
from jaxepi.age.step import DensityStep, PanelIntegrals
from jaxepi.age.stretches import PanelAges
from jaxepi.equations.operator import AgeOperator
from jaxepi.numerics.precision import accuracy, by_precision, tiny

_ROUGH_TOLERANCE = 1e-2  # of the first march
# The trial steps of one march: at least so many, and so many more for each of the resolution's `splits`.
_LEAST_BUDGET, _TRIES_FOR_A_SPLIT = 600, 20
_DENSE_BUDGET = 3000  # the same, for dense output
_ROUNDINGS = 4  # the error of an exponent or an age, in units of the machine's epsilon
_MOST_AGE_ROUNDING = 20  # in the second march, rounded ages excuse an error of at most `accuracy()` over this

# Each pair is for double and for single precision.
_LEAST_TOLERANCE = 0, 1e-6  # single precision could not meet a finer one
_NEGLIGIBLE = 1e-6, 1e-2  # see `StepTolerance.negligible`
_DEPTH = 30, 17  # exp(-depth) is far below the accuracy that is asked of an integral
_MOST_DENSE_DEPTH = 300, 35  # well short of underflow


def _least_accurate() -> float:
    """The absolute tolerance: no smaller integral or density is held to a relative one."""
    return by_precision(1e-110, 1e-36)


class RoughSurvey(NamedTuple):
    """What a march knows from the one before it. None of it has a derivative."""

    is_first_march: Array  # there was none, so this march is the rough one
    sizes: Array  # of the integrals, by slot, row and state
    diverges: Array  # likewise
    oldest: Array  # by row: the age past which nothing significant is added
    peaks: Array  # by row and state: the largest sum of the scaled densities in its compartment


class StepTolerance(NamedTuple):
    """The settings of both marches, except that the first has `_ROUGH_TOLERANCE` for its `tolerance`."""

    operator: AgeOperator
    tolerance: float  # of one panel, as a share of each integral and of each density
    budget: int  # of tries, past which the tolerance is relaxed
    depth: float  # what adds less than exp(-depth) of an integral, for a unit of log age, is insignificant
    # A group with less than this share of its compartment's integral has its error judged against that share.
    negligible: float
    # The same for a density. A later weight may magnify its error, so finer resolutions lower this.
    floor: float
    dense: DenseRequest | None  # if the integrands themselves are wanted, and not only their integrals

    @classmethod
    def of_integrals(cls, operator: AgeOperator, resolution: AgeResolution) -> "StepTolerance":
        negligible = by_precision(*_NEGLIGIBLE)
        return cls(
            operator,
            tolerance=max(accuracy() * resolution.tolerance, by_precision(*_LEAST_TOLERANCE)),
            budget=_LEAST_BUDGET + _TRIES_FOR_A_SPLIT * resolution.splits,
            depth=by_precision(*_DEPTH),
            negligible=negligible,
            floor=max(negligible * resolution.floor, _least_accurate() ** 0.5),
            dense=None,
        )

    @classmethod
    def of_densities(cls, operator: AgeOperator, request: DenseRequest) -> "StepTolerance":
        depth = min(max(request.depth, request.further_depth), by_precision(*_MOST_DENSE_DEPTH))
        return cls(operator, request.tolerance, _DENSE_BUDGET, depth, negligible=1, floor=1, dense=request)

    def scales(self, sizes: Array) -> Array:
        """The scales against which the errors of integrals of these sizes are judged."""
        return sizes + self.negligible * self.operator.compartment_sums(sizes) + _least_accurate()

    def is_significant_in(self, amounts: Array, sizes: Array, depth: float | None = None) -> Array:
        """Whether amounts exceed exp(-depth) of integrals of these sizes."""
        return amounts > math.exp(-(depth or self.depth)) * self.scales(sizes)

    def significant_rows(
        self, step: DensityStep, adds: Array, panel: PanelAges, survey: RoughSurvey
    ) -> Array:
        """By row: whether its densities must be accurate in a panel.

        In the first march, they must if the panel `adds` significantly to an integral, or people are left for a later
        weight to count. In the second, they must up to the oldest age that the first found significant.
        """
        has_people = step.on_nodes.magnitudes[0].max(-1) > math.exp(-self.depth)
        is_young = (panel.start < survey.oldest) | (panel.end <= survey.oldest)
        return jnp.where(survey.is_first_march, adds.any((0, 2)) | has_people, is_young)

    def ratio_in_integrals(
        self,
        step: DensityStep,
        found: PanelIntegrals,
        sizes_before: Array,
        panel: PanelAges,
        survey: RoughSurvey,
    ) -> Array:
        """The largest error of a panel's integrals, over what it may be. One that diverges may have any."""
        tolerance, rounding = self._tolerance_and_rounding(step, panel, survey)
        parts = jnp.abs(lax.stop_gradient(found.values))
        scales = self.scales(jnp.maximum(sizes_before + parts, survey.sizes))
        if self.dense is not None and self.dense.further_depth > self.dense.depth:
            # The caller will magnify the tail, so past the median a panel is judged against its own part.
            is_past_median = ~survey.is_first_march & (self.scales(sizes_before) > scales / 2)
            scales = jnp.where(is_past_median, self.scales(parts) + math.exp(-self.depth) * scales, scales)
        ratios = found.own_error / (tolerance * scales + rounding * parts + tiny() ** 2)
        return jnp.where(survey.diverges | (sizes_before >= vast()), 0, ratios).max()

    def ratio_in_densities(
        self, step: DensityStep, peaks: Array, is_significant: Array, panel: PanelAges, survey: RoughSurvey
    ) -> Array:
        """The same for the densities at its end, in the rows that are significant."""
        tolerance, rounding = self._tolerance_and_rounding(step, panel, survey)
        scales = jnp.abs(lax.stop_gradient(step.on_nodes.values[-1]))
        if len(self.operator.membership) > 1:
            # Among several states, one that is nearly empty is judged against the peak of its compartment.
            scales += self.floor * peaks * scales.max()
        ratios = step.error / ((tolerance + rounding) * scales + _least_accurate())
        return jnp.where(is_significant[:, None], ratios, 0).max()

    def _tolerance_and_rounding(
        self, step: DensityStep, panel: PanelAges, survey: RoughSurvey
    ) -> tuple[Array, Array]:
        """The tolerance, and the relative error of rounding: in large exponents, and in a narrow panel's ages."""
        exponent, discounts = lax.stop_gradient((step.on_nodes.log_scale[0], self.operator.discounts))
        width, end = lax.stop_gradient((panel.width, panel.end))
        laxity = 1 if self.dense is None else self.dense.laxity(width)
        tolerance = jnp.where(survey.is_first_march, _ROUGH_TOLERANCE, self.tolerance * laxity)
        roundoff = _ROUNDINGS * jnp.finfo(end.dtype).eps
        of_exponents = roundoff * (jnp.abs(exponent) + jnp.abs(discounts).max() * end)
        # A panel may be narrow only because a state is stiff, so the second march must not grow too lax there.
        of_ages = jnp.minimum(
            roundoff * end / (width + tiny()),
            jnp.where(survey.is_first_march, 1, accuracy() / _MOST_AGE_ROUNDING),
        )
        return tolerance, of_exponents + of_ages
