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

# `visits` eliminates up to so many groups at once in a large matrix, so that the work is in products of matrices.
_BLOCK_SIZE = 50


def _is_matrix(link: Link) -> bool:
    return jnp.ndim(link) == 2


def transferred(people: Any, link: Link) -> Any:
    """Those who arrive, when these people take the link."""
    return matmul(people, link) if _is_matrix(link) else people * link


def in_series(first: Link, second: Link) -> Link:
    """One link after another."""
    if _is_matrix(second):
        return matmul(first, second) if _is_matrix(first) else first[:, None] * second
    return first * second


def in_parallel(one: Link | None, other: Link) -> Link:
    """Two links side by side."""
    if one is None:
        return other
    if _is_matrix(one) == _is_matrix(other):
        return one + other
    return one + jnp.diag(other) if _is_matrix(one) else jnp.diag(one) + other


def row_sums(link: Link) -> Any:
    """All that a link takes from each group of its source."""
    return link.sum(1) if _is_matrix(link) else link


def _expected(link: Link, values: Any) -> Any:
    """For each group of the source, the values at the link's target, weighted by the link."""
    return matmul(link, values) if _is_matrix(link) else link * values


class _Step(NamedTuple):
    """The elimination of one compartment."""

    member: str
    # The loss plus the links to later compartments. If its own groups are linked, the inverse of that matrix instead.
    pivot: Array
    inward: dict[str, Link]  # from each later compartment
    shares: dict[str, Link]  # of its entrants, who go on to each later compartment

    def over_pivot(self, people: Any) -> Any:
        return matmul(people, self.pivot) if _is_matrix(self.pivot) else people / self.pivot


def eliminated(
    links: Links, losses: Amounts, gains: Amounts, is_closed: bool
) -> tuple[dict[str, Array], Array]:
    """The entrants, and whether every pivot is positive. If one is not, the sum over all paths diverges.

    With matrices among the links, derivatives come from implicit differentiation, which reuses the factors and is far
    cheaper. But its right-hand side is a difference of flows. If a population `is_closed`, with no arrivals and next
    to no losses, that would cancel, so the elimination itself is differentiated.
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
            found[source] += entering[source] * row_sums(link)
            found[target] -= transferred(entering[source], link)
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
        pivot = jnp.asarray(losses[member] + sum(map(row_sums, onward.values())))
        if within is not None and _is_matrix(within):
            pivot, is_positive = visits(within, pivot)
            lost_share = matmul(pivot, losses[member])
            shares = {target: in_series(pivot, link) for target, link in onward.items()}
        else:
            is_positive, lost_share = jnp.all(pivot > 0), losses[member] / pivot
            shares = {
                target: link / (pivot[:, None] if _is_matrix(link) else pivot)
                for target, link in onward.items()
            }
        for source, link in inward.items():
            losses[source] = losses[source] + _expected(link, lost_share)
            for target, share in shares.items():
                links[source, target] = in_parallel(links.get((source, target)), in_series(link, share))
        steps.append(_Step(member, pivot, inward, shares))
        is_regular &= is_positive
    return steps, is_regular


def _solved(steps: list[_Step], given: Amounts) -> dict[str, Array]:
    """Pass the gains forward, and then substitute back."""
    gains, entering = dict(given), {}  # type: ignore[var-annotated]
    for step in steps:
        for target, share in step.shares.items():
            gains[target] = gains[target] + transferred(gains[step.member], share)
    for step in reversed(steps):
        arriving = sum(transferred(entering[source], link) for source, link in step.inward.items())
        entering[step.member] = step.over_pivot(gains[step.member] + arriving)
    return entering


class _Inversion(NamedTuple):
    first: Array | int  # of the groups that are eliminated next
    table: Array  # the inverse so far, in place of the moves
    exits: Array  # of each group, with those by way of the eliminated groups
    is_regular: Array  # all pivots so far were positive


def visits(moves: Array, exits: Array) -> tuple[Array, Array]:
    """The inverse of diag(exits + row sums of moves) - moves, and whether all pivots were positive.

    Its entries are the visits that one entrant to a group pays to each group, for a unit of their rates. It comes from
    Gauss-Jordan elimination, in which each pivot is the sum of what leaves a group, and never a difference.

    Each pass eliminates a block of `width` groups, whose own inverse comes from this function again. The matrix is
    padded to whole blocks with groups that only exit.
    """
    count = len(exits)
    if count == 1:
        return 1 / exits[None], exits[0] > 0
    passes = -(-count // _BLOCK_SIZE) if count > 2 * _BLOCK_SIZE else count
    width = -(-count // passes)
    padding, indices = passes * width - count, jnp.arange(passes * width)

    def eliminate(state: _Inversion) -> _Inversion:
        first, table, exits, is_regular = state
        rows = lax.dynamic_slice_in_dim(table, first, width, 0, allow_negative_indices=False)
        columns = lax.dynamic_slice_in_dim(table, first, width, 1, allow_negative_indices=False)
        own_exits = lax.dynamic_slice_in_dim(exits, first, width, allow_negative_indices=False)
        # Seen from the block, a move to a group that is still to be eliminated is an exit.
        inverse, is_positive = visits(
            lax.dynamic_slice_in_dim(rows, first, width, 1, allow_negative_indices=False),
            own_exits + jnp.where(indices >= first + width, rows, 0).sum(1),
        )
        product = jnp.multiply if width == 1 else matmul
        is_in_block = (indices >= first) & (indices < first + width)
        # With D the block's inverse, the block becomes D, its rows R become D R, its columns C become C D, and the
        # rest of the table gains C D R. One product does all four, with the identity in the block's place.
        identity = (indices[:, None] == first + jnp.arange(width)).astype(table.dtype)
        reaching = product(jnp.where(is_in_block[:, None], identity, columns), inverse)
        table = jnp.where(is_in_block[:, None] | is_in_block, 0, table)
        table += product(reaching, jnp.where(is_in_block, identity.T, rows))
        return _Inversion(
            first + width, table, exits + (reaching * own_exits).sum(1), is_regular & is_positive
        )

    # Unlike a scan, a while loop that is linearised does not keep the table of every pass.
    start = _Inversion(
        0, jnp.pad(moves, (0, padding)), jnp.pad(exits, (0, padding), constant_values=1), jnp.asarray(True)
    )
    found = lax.while_loop(lambda state: state.first < count, eliminate, start)
    return found.table[:count, :count], found.is_regular
