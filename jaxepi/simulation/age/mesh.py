"""The cells of one family at one point: how far they reach, and where their edges go.

1. Find an age that nobody passes in the run, and fit Gauss panels to the family's curves up to there.
2. End the cells at the `after`, or where no curve changes enough to matter.
3. Place the edges by equidistribution (`spacing`).

The number of cells is fixed by the resolution and the count of breakpoints, so all points of a sweep share a kernel.
Only the curves guide the mesh. It does not follow the solution, so a front is as costly as its narrowest place.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.curves import curves_of
from jaxepi.age.density import Density
from jaxepi.age.panels import Panels, fitted, reach
from jaxepi.equations.form import Compartment
from jaxepi.model import algebra
from jaxepi.model.across import over, whole
from jaxepi.model.expression import AGE, ONE, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import ages_of
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.simulation.age import spacing
from jaxepi.simulation.age.outline import Outline
from jaxepi.simulation.age.steep import Desingularised, desingularised, is_steep, last_age
from jaxepi.simulation.resolution import CellResolution
from jaxepi.simulation.setting import Setting

_PAST_THE_HORIZON = 1.0137  # an odd factor, which keeps the panels' edges off round breakpoints
_STEEP_SPLITS = 24  # the fewest that the panels of a steep curve may take
_UNREACHED = 1e-12  # a rate may be anything at an age that a smaller share of people live to
_NEXT_TO_NOBODY = 1e-5  # if fewer reach the last edge, it does not matter how fast they leave


class AgeMesh(NamedTuple):
    edges: Array
    has_width: Array  # false if an `after` of 0 leaves the cells no ages
    speeds: Array  # one over each cell's width, or 0
    breakpoints: Array  # the ages at which some curve jumps or bends
    panels: Panels  # on which the curves integrate well
    on_panels: Scope  # evaluates formulas at the panels' nodes
    is_reached: Array  # at those nodes: whether anyone lives to that age
    is_emptied: Array  # whether next to nobody reaches the last edge
    desingularised: Desingularised
    scope: Scope  # with the inputs of `desingularised`
    density: Density | None  # of the outline
    is_valid: Array
    error: Array  # of the curves' integrals, relative

    def has_sound_rates(self, compartment: Compartment) -> Array:
        """Whether its fixed rates are finite and not negative at every age that anyone reaches in it."""
        is_reached, is_sound = self.is_reached, jnp.asarray(True)
        if compartment.after:
            is_reached &= self.panels.ages < self.scope(compartment.after.age)
        for rate in (flow.amount for flow in compartment.rates if not flow.amount.is_dynamic):
            values = self.on_panels(self.desingularised.finite.get(rate, rate))
            is_sound &= jnp.all(~is_reached | ((values >= 0) & (values < jnp.inf)))
        return is_sound


class _Sampled(NamedTuple):
    """The curves at the nodes of some panels."""

    panels: Panels
    on_panels: Scope
    presence: Array  # the most people who can be at each age, as a share
    values: list[Array]  # by curve
    masses: list[Array]  # the integral of each curve's size times the presence
    shares: list[Array]  # each curve times the presence, over its mass


def age_mesh(outline: Outline, setting: Setting) -> AgeMesh:
    """All groups that exchange people get the same edges."""
    resolution, strata = setting.resolution.mesh, outline.strata
    density = Density(setting.scope, outline.density) if outline.density else None
    oldest = over(jnp.max, _oldest(outline, density, setting), strata)
    after = over(jnp.max, setting.scope(outline.end), strata) if outline.end else jnp.asarray(jnp.inf)

    curves = [curve for curve in curves_of(outline.formulas) if curve is not ONE]
    first = _desingularised(outline, curves, oldest, setting)
    scope, quadrature = setting.scope.given(first.inputs), resolution.quadrature
    if first.finite:
        quadrature = quadrature._replace(splits=max(quadrature.splits, _STEEP_SPLITS))
    *curves, hazard = (first.finite.get(curve, curve) for curve in (*curves, outline.hazard))

    def sampled(without_rows: bool) -> tuple[_Sampled, Array]:
        panels = fitted(
            scope, curves, hazard, jnp.where(after < oldest, after, oldest), quadrature, without_rows
        )
        knots = ages_of(scope, *algebra.breakpoints(outline.formulas, AGE, without_rows))
        return _sampled(panels, scope, curves, hazard, density), knots

    # The cells take a long profile by exact integrals, so its general shape places them, and not each of its rows.
    exact, breakpoints = guide, knots = sampled(False)
    if any(map(algebra.is_long_profile, algebra.nodes_reading(outline.formulas, AGE))):
        guide, knots = sampled(True)
    end = (
        exact.panels.edges[-1] if outline.end else _last_change(exact, knots, resolution, outline.is_infected)
    )

    per_age = spacing.roughness(guide.panels, guide.shares, first.span > 0 if first.finite else None)
    floors = spacing.floors_for(outline.is_infected, bool(first.finite), resolution.split)
    wanted = spacing.cells_wanted(guide.panels, per_age, guide.presence, [*knots, after], end, floors)
    end = over(jnp.max, end, strata)
    knots, breakpoints = (_of_all_groups(ages, outline) for ages in (knots, breakpoints))
    edges = spacing.equidistributed(
        *spacing.shared(guide.panels.edges, wanted, strata), knots, end, resolution.split
    )
    if first.finite:
        breakpoints = jnp.append(breakpoints, jnp.where(first.span > 0, first.span, jnp.inf))

    has_width, panels = edges[-1] > setting.event_tolerance, exact.panels
    return AgeMesh(
        edges=edges,
        has_width=has_width,
        speeds=jnp.where(has_width, 1 / (jnp.diff(edges) + tiny()), 0),
        breakpoints=breakpoints,
        panels=panels,
        on_panels=exact.on_panels,
        is_reached=~(exact.presence < _UNREACHED) & (panels.widths > 0)[:, None],
        is_emptied=jnp.where(panels.ages <= end, exact.presence, 1).min() < _NEXT_TO_NOBODY,
        desingularised=first,
        scope=scope,
        density=density,
        is_valid=jnp.all(jnp.isfinite(edges)) & (density.is_valid if density else True),
        error=_quadrature_error(exact, curves, scope),
    )


def _oldest(outline: Outline, density: Density | None, setting: Setting) -> Array:
    """An age that nobody passes in the run. The infected are followed twice as deep, since troughs are."""
    scope, depth = setting.scope, setting.resolution.mesh.quadrature.depth
    oldest = _PAST_THE_HORIZON * setting.horizon
    if outline.resting_hazard:
        oldest = reach(scope, outline.resting_hazard, depth) + setting.horizon
    depth *= 2 if outline.is_infected else 1
    oldest = jnp.minimum(oldest, reach(scope, outline.hazard, depth))
    if is_steep(outline.hazard):
        oldest = last_age(scope, outline.hazard, oldest, depth)
    return lax.stop_gradient(oldest + density.oldest if density else oldest)


def _desingularised(outline: Outline, curves: list[Expr], oldest: Array, setting: Setting) -> Desingularised:
    """Its span shrinks with the step's tolerance, so that its effect shows in the error estimate."""
    span = 0.05 * setting.limits.step_tolerance * jnp.minimum(oldest, setting.horizon)
    span = lax.stop_gradient(jnp.maximum(span, 100 * setting.event_tolerance))
    formulas = [*curves, outline.hazard] if any(map(is_steep, curves)) else []
    return desingularised(setting.scope, formulas, outline.hazard, span)


def _sampled(
    panels: Panels, scope: Scope, curves: list[Expr], hazard: Expr, density: Density | None
) -> _Sampled:
    on_panels = panels.scope(scope)
    exposure = panels.cumulative(on_panels(hazard))[0]
    if density:
        # Those who are there at the start have been spared the hazard of all younger ages.
        first = density.on(panels)
        spared = jnp.maximum(jnp.log(first / (first.max() + tiny()) + tiny()) + exposure, 0)
        exposure -= lax.cummax(jnp.where(first > 0, spared, 0).ravel()).reshape(exposure.shape)
    presence = lax.stop_gradient(jnp.exp(-exposure))
    values = [panels.spread(on_panels(curve)) for curve in curves]
    masses = [panels.integrals(jnp.abs(value) * presence).sum() + tiny() for value in values]
    shares = [value * presence / mass for value, mass in zip(values, masses, strict=True)]
    return _Sampled(panels, on_panels, presence, values, masses, shares)


def _quadrature_error(sampled: _Sampled, curves: list[Expr], scope: Scope) -> Array:
    """What the panels' rule gets wrong, and the most that could hide between its nodes."""
    error = jnp.zeros(())
    for curve, share, mass in zip(curves, sampled.shares, sampled.masses, strict=True):
        error += (
            sampled.panels.errors(share).sum()
            + sampled.panels.unseen(scope, curve, sampled.presence).sum() / mass
        )
    return error


def _of_all_groups(ages: Array, outline: Outline) -> Array:
    """This group's breakpoints, and those of the others on the same mesh if they may differ."""
    places, switches = algebra.breakpoints(outline.formulas, AGE)
    differs = any(
        index.stratum in outline.strata for formula in (*places, *switches) for index in formula.indices
    )
    return whole(ages, outline.strata).ravel() if differs else ages


def _changes(sampled: _Sampled) -> Array:
    """At each age, roughly the share of the curves that would be wrong if they kept their last values from there."""
    panels = sampled.panels
    is_live = panels.widths > 0
    last = jnp.where(is_live, jnp.arange(len(is_live)), 0).max()
    pairs = zip(sampled.values, sampled.masses, strict=True)
    changes = sum(jnp.abs(value - value[last, -1]) / mass for value, mass in pairs)
    return lax.stop_gradient(jnp.where(is_live[:, None], changes * sampled.presence * panels.ages, 0))


def _last_change(sampled: _Sampled, knots: Array, resolution: CellResolution, is_infected: bool) -> Array:
    """The age past which the changes are below exp(-depth), so that one pool can hold everyone older."""
    panels, changes = sampled.panels, _changes(sampled)
    next_ages = jnp.concatenate([panels.ages[:, 1:-1], panels.edges[1:, None], panels.edges[1:, None]], 1)
    # Changes of exp(-16) are lost to rounding in float32, and those of exp(-40) to `tiny`.
    depth = (
        resolution.depths[0]
        if is_infected
        else min(0.7 * resolution.quadrature.depth, by_precision(np.inf, 16))
    )
    is_needed = changes > np.exp(-depth)
    end = jnp.where(jnp.any(is_needed), jnp.where(is_needed, next_ages, 0).max(), panels.edges[-1])
    if is_infected:
        # A tail that falls clearly slower than the exponential so far carries the infection through a trough.
        deepest = np.exp(-min(resolution.depths[1], by_precision(np.inf, 40)))
        is_heavy = changes > jnp.maximum(jnp.exp(-0.7 * depth / (end + tiny()) * panels.ages), deepest)
        end = jnp.maximum(end, jnp.where(is_heavy, next_ages, 0).max())
    end = lax.stop_gradient(end)
    for knot in knots:
        end = jnp.where(knot == end, knot, end)  # so that the last edge moves with a breakpoint
    return end
