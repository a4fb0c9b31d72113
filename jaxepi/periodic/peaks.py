"""Narrow peaks and steep edges in time: where they could hide from a mesh, and panels that hold them."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.model.across import over
from jaxepi.model.expression import COMPARISONS, LOGIC, OF_GROUPS, PROFILES, ROUNDINGS, TIME, Expr, walk
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum
from jaxepi.numerics.features import may_hide
from jaxepi.numerics.intervals import Bounds
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import lagrange
from jaxepi.numerics.precision import tiny
from jaxepi.periodic.mesh import Course, Mesh, event_tolerance

# Operations that make no narrow peak without a break.
_PLAIN = {"time", "add", "subtract", "negative", "multiply", "sin", "cos", "where", "minimum", "maximum"}
_PLAIN |= {"abs", *COMPARISONS, *LOGIC, *ROUNDINGS, *PROFILES, *OF_GROUPS}


def may_peak(part: Expr) -> bool:
    return any(
        node.has_time and node.op not in _PLAIN and (node.op != "divide" or node.args[1].has_time)
        for node in walk(part)
    )


def unseen(parts: Sequence[Expr], scope: Scope, mesh: Mesh) -> Array:
    """By panel, the most that could lie between its nodes, as a share of the formula's integral. Bounds tell."""
    scope, found = Scope(lax.stop_gradient(scope.known)), jnp.zeros(mesh.shape[0])
    first = mesh.times.reshape(mesh.shape)[:, 0] - mesh.widths * mesh.rule.nodes[0]
    inset = jnp.minimum(event_tolerance(mesh.period), mesh.widths / 2)
    bounds = Bounds(scope, TIME, first + inset, first + mesh.widths - inset)
    for part in parts:
        mass = mesh.period * mesh.mean(jnp.abs(Course(mesh, scope, {})(part))) + tiny()
        stake = jnp.fmin((bounds(part).high - bounds(part).low) * mesh.widths / mass, 1)
        found += jnp.where(may_hide([part], bounds) & (mesh.widths > 0), stake, 0)
    return lax.stop_gradient(found)


def splits(
    parts: Sequence[Expr], scope: Scope, edges: Array, nodes: int, count: int, strata: Sequence[Stratum]
) -> Array:
    """Further edges, each of which halves the panel whose polynomials then fit the formulas worst."""
    if not count:
        return jnp.zeros(0)
    period, scope = lax.stop_gradient(edges[-1]), Scope(lax.stop_gradient(scope.known))

    def halved(index: Array, added: Array) -> Array:
        mesh = Mesh(jnp.sort(jnp.append(lax.stop_gradient(edges), added)), nodes + 2)
        errors = unseen(parts, scope, mesh)
        for values in (Course(mesh, scope, {})(part) for part in parts):
            highest = matmul(values.reshape(mesh.shape), lagrange(mesh.rule.nodes)[-2:].T)
            errors += jnp.abs(highest).sum(1) * mesh.widths / (period * mesh.mean(jnp.abs(values)) + tiny())
        worst = jnp.argmax(over(jnp.max, jnp.nan_to_num(errors), strata) + 1e-14 * mesh.widths / period)
        return added.at[index].set(mesh.starts[worst] + mesh.widths[worst] / 2)

    return lax.fori_loop(0, count, halved, period * np.ones(count, edges.dtype)) / period * edges[-1]
