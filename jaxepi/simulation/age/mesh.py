"""The cells of one family at one point: how far they reach, and where their edges go.

1. Find an age that nobody passes in the run, and fit Gauss panels to the family's curves up to there.
2. End the cells at the `after`, or where no curve changes enough to matter.
3. Place the edges by equidistribution (`spacing`).

The number of cells is fixed by the resolution and the count of breakpoints, so all points of a sweep share a kernel.
Only the *curves* guide the mesh: the fixed functions of age in the rates and weights. It does not follow the solution,
so a sharp front in the density is smeared wherever it passes through wide cells.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.curves import curves_of
from jaxepi.age.density import Density
from jaxepi.age.panels import OFF_ROUND, Panels, fitted, reach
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

_STEEP_SPLITS = 24  # the fewest that the panels of a steep curve may take
_UNREACHED = 1e-12  # a rate may be anything at an age that a smaller share of people live to
_NEXT_TO_NOBODY = 1e-5  # if fewer reach the last edge, it does not matter how fast they leave
# The infected are followed further, since an epidemic may return from very few cases.
_INFECTED_DEPTH_FACTOR = 2
# The span on which a curve that is infinite at age 0 is made constant: this share of the step's tolerance times the
# oldest age, and at least so many event tolerances.
_SPAN_SHARE, _LEAST_SPAN = 0.05, 100
# The cells of the uninfected end at this share of the depth that the panels reach.
_UNINFECTED_DEPTH_SHARE = 0.7
# A tail is heavy where its logarithm has fallen by less than this share of an exponential's.
_HEAVY_TAIL = 0.7
# In single precision, changes below exp(-16) are lost to rounding, and those below exp(-40) to `tiny`.
_ROUNDING_DEPTH, _UNDERFLOW_DEPTH = 16, 40


class AgeMesh(NamedTuple):
    edges: Array  # of the cells, from 0. Unless an `after` ends them, one pool holds everyone older
    has_width: Array  # false if an `after` of 0 leaves the cells no ages
    speeds: Array  # one over each cell's width, or 0
    breakpoints: Array  # the ages at which some curve jumps or bends
    panels: Panels  # on which the curves integrate well
    on_panels: Scope  # evaluates formulas at the panels' nodes
    is_reached: Array  # at those nodes: whether anyone lives to that age
    is_emptied: Array  # whether next to nobody reaches the last edge
    desingularised: Desingularised
    scope: Scope  # with the inputs of `desingularised`
    density: Density | None  # of all members together, at time 0
    is_valid: Array  # whether the edges are finite, and that density has a finite integral
    error: Array  # of the curves' integrals, relative

    def has_valid_rates(self, compartment: Compartment) -> Array:
        """Whether its fixed rates are finite and not negative at every age that anyone reaches in it."""
        is_reached, is_valid = self.is_reached, jnp.asarray(True)
        if compartment.after:
            is_reached &= self.panels.ages < self.scope(compartment.after.age)
        for rate in (flow.amount for flow in compartment.rates if not flow.amount.is_dynamic):
            values = self.on_panels(self.desingularised.finite.get(rate, rate))
            is_valid &= jnp.all(~is_reached | ((values >= 0) & (values < jnp.inf)))
        return is_valid


class _Sampled(NamedTuple):
    """The curves at the nodes of some panels."""

    panels: Panels
    on_panels: Scope
    # A bound on the relative density at each age: the survival from age 0, or from where people are at time 0.
    presence: Array
    values: list[Array]  # by curve
    masses: list[Array]  # the integral of each curve's size times the presence
    shares: list[Array]  # each curve times the presence, over its mass


def age_mesh(outline: Outline, setting: Setting) -> AgeMesh:
    """The mesh for a family, whose `outline` merges its members. Groups that exchange people get the same edges."""
    resolution, strata = setting.resolution.mesh, outline.strata
    density = Density(setting.scope, outline.density) if outline.density else None
    oldest = over(jnp.max, _oldest(outline, density, setting), strata)
    after = over(jnp.max, setting.scope(outline.end), strata) if outline.end else jnp.asarray(jnp.inf)

    curves = [curve for curve in curves_of(outline.formulas) if curve is not ONE]
    stand_ins = _desingularised(outline, curves, oldest, setting)
    scope, quadrature = setting.scope.given(stand_ins.inputs), resolution.quadrature
    if stand_ins.finite:
        quadrature = quadrature._replace(splits=max(quadrature.splits, _STEEP_SPLITS))
    *curves, hazard = (stand_ins.finite.get(curve, curve) for curve in (*curves, outline.hazard))

    def sampled(omits_rows: bool) -> tuple[_Sampled, Array]:
        panels = fitted(
            scope, curves, hazard, jnp.where(after < oldest, after, oldest), quadrature, omits_rows
        )
        knots = ages_of(scope, *algebra.breakpoints(outline.formulas, AGE, omits_rows))
        return _sampled(panels, scope, curves, hazard, density), knots

    # A table of many rows is integrated exactly within the cells. So its general shape is the `guide` that places
    # them, and its rows are `breakpoints` but no `knots`, which are the ages that ask for an edge.
    exact, breakpoints = guide, knots = sampled(omits_rows=False)
    if any(map(algebra.is_long_profile, algebra.nodes_reading(outline.formulas, AGE))):
        guide, knots = sampled(omits_rows=True)
    end = (
        exact.panels.edges[-1] if outline.end else _last_change(exact, knots, resolution, outline.is_infected)
    )
    wanted = _cells_wanted(outline, guide, stand_ins, [*knots, after], end, resolution)

    end = over(jnp.max, end, strata)
    knots, breakpoints = (_of_all_groups(ages, outline) for ages in (knots, breakpoints))
    edges = spacing.equidistributed(
        *spacing.shared(guide.panels.edges, wanted, strata), knots, end, resolution.split
    )
    if stand_ins.finite:
        breakpoints = jnp.append(breakpoints, jnp.where(stand_ins.span > 0, stand_ins.span, jnp.inf))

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
        desingularised=stand_ins,
        scope=scope,
        density=density,
        is_valid=jnp.all(jnp.isfinite(edges)) & (density.is_valid if density else True),
        error=_quadrature_error(exact, curves, scope),
    )


def _cells_wanted(
    outline: Outline,
    guide: _Sampled,
    stand_ins: Desingularised,
    jumps: list[Array],
    end: Array,
    resolution: CellResolution,
) -> Array:
    """The monitor function of the equidistribution: by panel, the cells that this group needs, up to a factor."""
    has_pole = stand_ins.span > 0 if stand_ins.finite else None
    per_age = spacing.roughness(guide.panels, guide.shares, has_pole)
    floors = spacing.floors_for(outline.is_infected, bool(stand_ins.finite), resolution.split)
    return spacing.cells_wanted(guide.panels, per_age, guide.presence, jumps, end, floors)


def _oldest(outline: Outline, density: Density | None, setting: Setting) -> Array:
    """An age that nobody passes in the run, or only a share exp(-depth) of them."""
    scope, depth = setting.scope, setting.resolution.mesh.quadrature.depth
    oldest = OFF_ROUND * setting.horizon
    if outline.resting_hazard:
        oldest = reach(scope, outline.resting_hazard, depth) + setting.horizon
    depth *= _INFECTED_DEPTH_FACTOR if outline.is_infected else 1
    oldest = jnp.minimum(oldest, reach(scope, outline.hazard, depth))
    if is_steep(outline.hazard):
        oldest = last_age(scope, outline.hazard, oldest, depth)
    return lax.stop_gradient(oldest + density.oldest if density else oldest)


def _desingularised(outline: Outline, curves: list[Expr], oldest: Array, setting: Setting) -> Desingularised:
    """Finite stand-ins for steep curves. Their span shrinks with the tolerance, so the error estimate sees it."""
    span = _SPAN_SHARE * setting.limits.step_tolerance * jnp.minimum(oldest, setting.horizon)
    span = lax.stop_gradient(jnp.maximum(span, _LEAST_SPAN * setting.event_tolerance))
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
    """The age past which `_changes` are below exp(-depth), so that one pool can hold everyone older.

    It is rounded up to a node or an edge of the panels.
    """
    panels, changes = sampled.panels, _changes(sampled)
    next_ages = jnp.concatenate([panels.ages[:, 1:-1], panels.edges[1:, None], panels.edges[1:, None]], 1)
    depth, heavy_depth = resolution.depths
    if not is_infected:
        depth = min(
            _UNINFECTED_DEPTH_SHARE * resolution.quadrature.depth, by_precision(np.inf, _ROUNDING_DEPTH)
        )
    is_needed = changes > np.exp(-depth)
    end = jnp.where(jnp.any(is_needed), jnp.where(is_needed, next_ages, 0).max(), panels.edges[-1])
    if is_infected:
        # A tail that falls clearly slower than the exponential so far carries the infection through a trough.
        deepest = np.exp(-min(heavy_depth, by_precision(np.inf, _UNDERFLOW_DEPTH)))
        is_heavy = changes > jnp.maximum(
            jnp.exp(-_HEAVY_TAIL * depth / (end + tiny()) * panels.ages), deepest
        )
        end = jnp.maximum(end, jnp.where(is_heavy, next_ages, 0).max())
    end = lax.stop_gradient(end)
    for knot in knots:
        end = jnp.where(knot == end, knot, end)  # the same value, but with the breakpoint's derivative
    return end
