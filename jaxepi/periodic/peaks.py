"""Narrow peaks and steep edges in time: how much of them a mesh could miss, and further edges that resolve them.

Two meshes can miss the same peak and agree. So `numerics.features` says from interval bounds where one could hide, and
those panels are bisected, as are those whose polynomials fit badly.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.model.across import over
from jaxepi.model.expression import TIME, Expr
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum
from jaxepi.numerics.features import may_hide
from jaxepi.numerics.intervals import Bounds
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import lagrange
from jaxepi.numerics.precision import tiny
from jaxepi.periodic.cycle import Cycle
from jaxepi.periodic.mesh import Mesh, event_tolerance

_TIE_BREAK = 1e-14  # times a panel's share of the period. Where no panel has an error, the widest is bisected


def unseen(formulas: Sequence[Expr], scope: Scope, mesh: Mesh) -> Array:
    """By panel, the most that could lie between its nodes, as a share of each formula's integral over the period."""
    scope = Scope(lax.stop_gradient(scope.known))
    starts = mesh.times.reshape(mesh.shape)[:, 0] - mesh.widths * mesh.rule.nodes[0]
    inset = jnp.minimum(event_tolerance(mesh.period), mesh.widths / 2)  # from a jump at either end
    bounds = Bounds(scope, TIME, starts + inset, starts + mesh.widths - inset)
    shares = jnp.zeros(mesh.panels)
    for formula in formulas:
        integral = _absolute_integral(Cycle(mesh, scope, {})(formula), mesh)
        most = (bounds(formula).high - bounds(formula).low) * mesh.widths
        shares += jnp.where(may_hide([formula], bounds) & (mesh.widths > 0), jnp.fmin(most / integral, 1), 0)
    return lax.stop_gradient(shares)


def bisections(
    formulas: Sequence[Expr], scope: Scope, edges: Array, nodes: int, count: int, strata: Sequence[Stratum]
) -> Array:
    """Further edges, each of which halves the panel that then resolves the formulas worst in any group.

    They move in proportion to the period, and with nothing else.
    """
    if not count:
        return jnp.zeros(0)
    fixed, scope = lax.stop_gradient(edges), Scope(lax.stop_gradient(scope.known))
    period = fixed[-1]

    def bisect(index: Array, added: Array) -> Array:
        mesh = Mesh(jnp.sort(jnp.append(fixed, added)), nodes)
        errors, to_legendre = unseen(formulas, scope, mesh), lagrange(mesh.rule.nodes)
        for values in map(Cycle(mesh, scope, {}), formulas):
            last_terms = matmul(values.reshape(mesh.shape), to_legendre[-2:].T)
            errors += jnp.abs(last_terms).sum(1) * mesh.widths / _absolute_integral(values, mesh)
        worst = jnp.argmax(over(jnp.max, jnp.nan_to_num(errors), strata) + _TIE_BREAK * mesh.widths / period)
        return added.at[index].set(mesh.starts[worst] + mesh.widths[worst] / 2)

    unused = period * np.ones(count, edges.dtype)  # which make panels of no width
    return lax.fori_loop(0, count, bisect, unused) / period * edges[-1]


def _absolute_integral(values: Array, mesh: Mesh) -> Array:
    return mesh.period * mesh.mean(jnp.abs(values)) + tiny()
