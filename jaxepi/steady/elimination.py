"""The entrants e to each compartment of a network, from its gains g, its losses l and the links L between them:

    e_j (l_j + sum over k of L_jk) = g_j + sum over i of e_i L_ij

Gaussian elimination would find each pivot as a difference, and lose the digits of a death rate that is tiny beside
the other rates. Grassmann, Taksar and Heyman (1985) instead send those who enter an eliminated compartment straight
on, and find each pivot as the sum of what still leaves. It never subtracts, so small sizes keep their relative
accuracy. A negative loss, as under births or a decline, gives that up, and may make a pivot negative.

Where people move between groups, gains, losses and entrants are vectors over a block of groups. A link is then a
matrix, from the source's group to the target's, or only its diagonal if it keeps everyone in their group.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.numerics.matrices import matmul

Link = Any  # a number, a diagonal or a matrix
Links = Mapping[tuple[str, str], Link]
Amounts = Mapping[str, Any]

_AT_ONCE = (
    50  # groups that are eliminated together in a large block, so that the work is in products of matrices
)


def _is_matrix(link: Link) -> bool:
    return jnp.ndim(link) == 2


def passed(people: Any, link: Link) -> Any:
    """Those who arrive, when these people take the link."""
    return matmul(people, link) if _is_matrix(link) else people * link


def then(first: Link, second: Link) -> Link:
    """One link after another."""
    if _is_matrix(second):
        return matmul(first, second) if _is_matrix(first) else first[:, None] * second
    return first * second


def joined(one: Link | None, other: Link) -> Link:
    """Two links side by side."""
    if one is None:
        return other
    if _is_matrix(one) == _is_matrix(other):
        return one + other
    return one + jnp.diag(other) if _is_matrix(one) else jnp.diag(one) + other


def carried(link: Link) -> Any:
    """All that a link takes from each group of its source."""
    return link.sum(1) if _is_matrix(link) else link


def _expected(link: Link, values: Any) -> Any:
    """For each group of the source, the values at the link's target, weighted by the link."""
    return matmul(link, values) if _is_matrix(link) else link * values


class _Step(NamedTuple):
    """The elimination of one compartment."""

    member: str
    pivot: Array  # the rate of leaving for good; or for a matrix, its inverse
    inward: dict[str, Link]
    shares: dict[str, Link]  # of its entrants, who go on to each later compartment

    def over_pivot(self, people: Any) -> Any:
        return matmul(people, self.pivot) if _is_matrix(self.pivot) else people / self.pivot


def eliminated(
    links: Links, losses: Amounts, gains: Amounts, is_closed: bool
) -> tuple[dict[str, Array], Array]:
    """The entrants, and whether every pivot is positive. If one is not, the sum over all paths diverges.

    Matrices are differentiated implicitly, which is far cheaper, unless a population `is_closed`: that would subtract.
    """
    if is_closed or not any(map(_is_matrix, links.values())):
        steps, is_regular = _factored(links, losses)
        return _solved(steps, gains), is_regular
    steps, is_regular = _factored(*lax.stop_gradient((links, losses)))
    vector, by_member = ravel_pytree(dict(gains))

    def net_outflow(entrants: Array) -> Array:
        entering = by_member(entrants)
        found = {member: entering[member] * losses[member] for member in entering}
        for (source, target), link in links.items():
            found[source] += entering[source] * carried(link)
            found[target] -= passed(entering[source], link)
        return ravel_pytree(found)[0]

    def solve(_: Any, given: Array) -> Array:
        return ravel_pytree(_solved(steps, by_member(given)))[0]

    return by_member(lax.custom_linear_solve(net_outflow, vector, solve)), is_regular


def _factored(given: Links, lost: Amounts) -> tuple[list[_Step], Array]:
    """Eliminate one compartment after another. Whoever would enter it goes where its entrants go, or is lost."""
    links, losses, remaining = dict(given), dict(lost), list(lost)
    steps, is_regular = [], jnp.asarray(True)
    while remaining:
        # Taking the least linked first keeps a sparse network sparse.
        member = min(remaining, key=lambda candidate: sum(candidate in ends for ends in links))
        remaining.remove(member)
        within = links.pop((member, member), None)
        onward = {other: links.pop((member, other)) for other in remaining if (member, other) in links}
        inward = {other: links.pop((other, member)) for other in remaining if (other, member) in links}
        pivot = jnp.asarray(losses[member] + sum(map(carried, onward.values())))
        if within is not None and _is_matrix(within):
            pivot, is_positive = visits(within, pivot)
            ending = matmul(pivot, losses[member])
            shares = {target: then(pivot, link) for target, link in onward.items()}
        else:
            is_positive, ending = jnp.all(pivot > 0), losses[member] / pivot
            shares = {
                target: link / (pivot[:, None] if _is_matrix(link) else pivot)
                for target, link in onward.items()
            }
        for source, link in inward.items():
            losses[source] = losses[source] + _expected(link, ending)
            for target, share in shares.items():
                links[source, target] = joined(links.get((source, target)), then(link, share))
        steps.append(_Step(member, pivot, inward, shares))
        is_regular &= is_positive
    return steps, is_regular


def _solved(steps: list[_Step], given: Amounts) -> dict[str, Array]:
    """Pass the gains forward, and then substitute back."""
    gains, entering = dict(given), {}  # type: ignore[var-annotated]
    for step in steps:
        for target, share in step.shares.items():
            gains[target] = gains[target] + passed(gains[step.member], share)
    for step in reversed(steps):
        arriving = sum(passed(entering[source], link) for source, link in step.inward.items())
        entering[step.member] = step.over_pivot(gains[step.member] + arriving)
    return entering


class _Inversion(NamedTuple):
    first: Array | int  # of the groups that are eliminated next
    table: Array  # the inverse so far, in place of the moves
    exits: Array
    is_regular: Array


def visits(moves: Array, exits: Array) -> tuple[Array, Array]:
    """The inverse of diag(exits + row sums of moves) - moves, and whether all pivots were positive.

    Its entries are the visits that one entrant to a group pays to each group, for a unit of their rates. It comes from
    Gauss-Jordan elimination, in which each pivot is the sum of what leaves a group, and never a difference.
    """
    count = len(exits)
    if count == 1:
        return 1 / exits[None], exits[0] > 0
    passes = -(-count // _AT_ONCE) if count > 2 * _AT_ONCE else count
    width = -(-count // passes)
    spare, places = passes * width - count, jnp.arange(passes * width)

    def eliminate(state: _Inversion) -> _Inversion:
        first, table, exits, is_regular = state
        rows = lax.dynamic_slice_in_dim(table, first, width, 0, allow_negative_indices=False)
        columns = lax.dynamic_slice_in_dim(table, first, width, 1, allow_negative_indices=False)
        own = lax.dynamic_slice_in_dim(exits, first, width, allow_negative_indices=False)
        inverse, is_positive = visits(
            lax.dynamic_slice_in_dim(rows, first, width, 1, allow_negative_indices=False),
            own + jnp.where(places >= first + width, rows, 0).sum(1),
        )
        product = jnp.multiply if width == 1 else matmul
        is_here = (places >= first) & (places < first + width)
        identity = (places[:, None] == first + jnp.arange(width)).astype(table.dtype)
        reaching = product(jnp.where(is_here[:, None], identity, columns), inverse)
        table = jnp.where(is_here[:, None] | is_here, 0, table)
        table += product(reaching, jnp.where(is_here, identity.T, rows))
        return _Inversion(first + width, table, exits + (reaching * own).sum(1), is_regular & is_positive)

    # Unlike a scan, a while loop that is linearised does not keep the table of every pass.
    start = _Inversion(
        0, jnp.pad(moves, (0, spare)), jnp.pad(exits, (0, spare), constant_values=1), jnp.asarray(True)
    )
    found = lax.while_loop(lambda state: state.first < count, eliminate, start)
    return found.table[:count, :count], found.is_regular
