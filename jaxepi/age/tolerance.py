"""What error a step of the propagator may make, and which ages count for anything.

An error matters only beside the whole of an integral, which is not known on the way. So the propagator marches twice.
The first march is rough: it judges errors beside the integrals so far, and gives a `RoughSurvey`. The second holds its
errors to a share of the sizes in that, and stops at the age past which nothing counted.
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

_ROUGH_TOLERANCE = 1e-2
_LEAST_BUDGET, _TRIES_FOR_A_SPLIT = 600, 20  # of one march
_DENSE_BUDGET = 3000


def _least() -> float:
    """Nothing smaller is accurate."""
    return by_precision(1e-110, 1e-36)


class RoughSurvey(NamedTuple):
    """What a march knows from the one before it. None of it has a derivative."""

    is_blank: Array  # there was none, so this march is the rough one
    sizes: Array  # of the integrals, by slot, row and state
    diverges: Array  # likewise
    oldest: Array  # by row: the age past which nothing counts
    peaks: Array  # by row and state: the largest sum of the scaled densities in its compartment


class StepTolerance(NamedTuple):
    """Of the second march."""

    operator: AgeOperator
    tolerance: float  # of one panel, as a share of each integral and of each density
    budget: int  # of tries, past which the tolerance is relaxed
    depth: float  # what adds less than exp(-depth) of an integral, for a unit of log age, does not count
    # A group with less than this share of its compartment's integral is judged beside that share.
    negligible: float
    # The same for a density. A later weight may magnify its error, so finer resolutions lower this.
    floor: float
    dense: DenseRequest | None

    @classmethod
    def of_integrals(cls, operator: AgeOperator, resolution: AgeResolution) -> "StepTolerance":
        negligible = by_precision(1e-6, 1e-2)
        return cls(
            operator,
            tolerance=max(accuracy() * resolution.tolerance, by_precision(0, 1e-6)),
            budget=_LEAST_BUDGET + _TRIES_FOR_A_SPLIT * resolution.splits,
            depth=by_precision(30, 17),
            negligible=negligible,
            floor=max(negligible * resolution.floor, _least() ** 0.5),
            dense=None,
        )

    @classmethod
    def of_densities(cls, operator: AgeOperator, request: DenseRequest) -> "StepTolerance":
        depth = min(max(request.depth, request.further_depth), by_precision(300, 35))
        return cls(operator, request.tolerance, _DENSE_BUDGET, depth, negligible=1, floor=1, dense=request)

    def scales(self, sizes: Array) -> Array:
        """Beside which the errors of integrals of these sizes are judged."""
        return sizes + self.negligible * self.operator.of_kind(sizes) + _least()

    def counts(self, amounts: Array, sizes: Array, depth: float | None = None) -> Array:
        """Whether amounts count for anything in integrals of these sizes."""
        return amounts > math.exp(-(depth or self.depth)) * self.scales(sizes)

    def counting_rows(self, step: DensityStep, adds: Array, panel: PanelAges, survey: RoughSurvey) -> Array:
        """Those whose densities must be accurate in a panel. `adds` says to which integrals the panel counts."""
        has_people = step.on_nodes.magnitudes[0].max(-1) > math.exp(-self.depth)
        is_young = (panel.start < survey.oldest) | (panel.end <= survey.oldest)
        return jnp.where(survey.is_blank, adds.any((0, 2)) | has_people, is_young)

    def ratio_in_integrals(
        self,
        step: DensityStep,
        found: PanelIntegrals,
        sizes_before: Array,
        panel: PanelAges,
        survey: RoughSurvey,
    ) -> Array:
        """The largest error of a panel's integrals, over what it may be. One that diverges may have any."""
        tolerance, rounding = self._allowed(step, panel, survey)
        parts = jnp.abs(lax.stop_gradient(found.values))
        scales = self.scales(jnp.maximum(sizes_before + parts, survey.sizes))
        if self.dense is not None and self.dense.further_depth > self.dense.depth:
            is_past_median = ~survey.is_blank & (self.scales(sizes_before) > scales / 2)
            scales = jnp.where(is_past_median, self.scales(parts) + math.exp(-self.depth) * scales, scales)
        ratios = found.own_error / (tolerance * scales + rounding * parts + tiny() ** 2)
        return jnp.where(survey.diverges | (sizes_before >= vast()), 0, ratios).max()

    def ratio_in_densities(
        self, step: DensityStep, peaks: Array, is_counting: Array, panel: PanelAges, survey: RoughSurvey
    ) -> Array:
        """The same for the densities at its end, in the rows that count."""
        tolerance, rounding = self._allowed(step, panel, survey)
        scales = jnp.abs(lax.stop_gradient(step.on_nodes.values[-1]))
        if len(self.operator.kinds) > 1:
            scales += self.floor * peaks * scales.max()
        ratios = step.error / ((tolerance + rounding) * scales + _least())
        return jnp.where(is_counting[:, None], ratios, 0).max()

    def _allowed(self, step: DensityStep, panel: PanelAges, survey: RoughSurvey) -> tuple[Array, Array]:
        """The tolerance, and the relative error of rounding: in large exponents, and in a narrow panel's ages."""
        exponent, discounts = lax.stop_gradient((step.on_nodes.log_scale[0], self.operator.discounts))
        width, end = lax.stop_gradient((panel.width, panel.end))
        laxity = 1 if self.dense is None else self.dense.laxity(width)
        tolerance = jnp.where(survey.is_blank, _ROUGH_TOLERANCE, self.tolerance * laxity)
        unit = 4 * jnp.finfo(end.dtype).eps
        of_exponents = unit * (jnp.abs(exponent) + jnp.abs(discounts).max() * end)
        # A panel may be narrow only because a state is stiff, so the second march must not grow too lax there.
        of_ages = jnp.minimum(unit * end / (width + tiny()), jnp.where(survey.is_blank, 1, accuracy() / 20))
        return tolerance, of_exponents + of_ages
