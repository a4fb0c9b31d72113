"""Transport through age at one point, in numbers. It is all that an integrator in age needs to know.

    du/da = u A(a)            between the jumps
    u(a+) = u(a-) J           at each of them

u is a row with a density for each *state*: one group of one compartment. Wanted are the integrals of W(a) u(a) over
all ages. Each state has the same number of *slots* for its weights W, and a slot may also count those who reach a jump.

A is given as the rates of its moves and of its losses, so that a small loss beside fast moves is never rounded away.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Coefficients(NamedTuple):
    """Of the equation at some ages. All are finite, and no rate is negative."""

    moves: Array  # the rates by age, state of origin and state of arrival
    losses: Array  # the rates of all other exits, by age and state
    weights: Array  # by age, slot and state
    exponents: Array  # likewise: W = weights * exp(exponents)
    faults: Array  # by age, check and state: whether a formula had no valid value, and was replaced


class Unseen(NamedTuple):
    """The greatest height of any feature that could lie between the nodes of a panel. It is 0 if none can."""

    rate: Array
    weights: Array  # by slot and state


class AgeOperator(NamedTuple):
    """A(a), W(a) and the jumps. An age that never comes is infinite."""

    breakpoints: Array  # rising: where a coefficient jumps or bends, or may have a narrow peak
    jump_ages: Array  # in any order. Jumps at one age act in this order
    # Of some ages, an age in the same panel that decides comparisons, and a flag for each jump that is past.
    coefficients: Callable[[Array, Array, Array], Coefficients]
    # Of flags for the jump that is due, if any: J, and by slot and state 1 where a slot counts those who reach it.
    jump: Callable[[Array], tuple[Array, Array]] | None
    unseen: Callable[[Array, Array], Unseen] | None  # between two ages
    is_stepwise: bool  # whether the coefficients are constant between breakpoints and jumps
    discounts: Array  # by state: a further constant loss
    may_grow: bool  # whether a discount may be negative
    # By state and compartment: 1 if the state is a group of that compartment, and else 0.
    membership: np.ndarray
    tiers: int  # the states form so many equal runs, and people move only within a run or on to the next
    links: Array | np.ndarray  # by state and state: whether a move or a jump can lead from one to the other

    def edges(self) -> tuple[Array, Array]:
        """The breakpoints and the ages of the jumps in rising order, and the index of each jump among them."""
        return interleaved(self.jump_ages, self.breakpoints, is_first_in_ties=False)

    def compartment_sums(self, values: Array) -> Array:
        """For each state on the last axis, the sum over all groups of its compartment."""
        states, compartments = self.membership.shape
        if states == compartments:
            return values
        membership = self.membership.astype(values.dtype)
        sums = (values[..., None] * membership).sum(-2)
        return (sums[..., None, :] * membership).sum(-1)


class AgeIntegrals(NamedTuple):
    """The integrals of W(a) u(a), for each of some rows u(0). One that diverges is vast, but finite."""

    values: Array  # by slot, row and state
    errors: Array  # by slot and state: the largest relative error in any row
    faults: Array  # by check and state, at the ages that people reach


def generator(moves: Array, losses: Array) -> Array:
    """The matrix A. A move from a state to itself is none."""
    is_diagonal = np.eye(losses.shape[-1], dtype=bool)
    moves = jnp.where(is_diagonal, 0, moves)
    return jnp.where(is_diagonal, -(moves.sum(-1) + losses)[..., None], moves)


def interleaved(few: Array, rising: Array, is_first_in_ties: bool) -> tuple[Array, Array]:
    """Both arrays as one in rising order, and the index in it of each of the `few`.

    Entries are placed by their ranks, because the native engine takes no derivative through a sort.
    """
    if not len(few):
        return rising, jnp.zeros(0, jnp.int32)
    positions = np.arange(len(few))
    precedes = (few < few[:, None]) | ((few == few[:, None]) & (positions < positions[:, None]))
    ranks = precedes.sum(1, dtype=jnp.int32)
    merged = jnp.zeros(len(few) + len(rising))
    if len(rising):
        is_earlier = rising < few[:, None] if is_first_in_ties else rising <= few[:, None]
        ranks += is_earlier.sum(1, dtype=jnp.int32)
        merged = merged.at[np.arange(len(rising)) + (~is_earlier).sum(0, dtype=jnp.int32)].set(rising)
    return merged.at[ranks].set(few), ranks
