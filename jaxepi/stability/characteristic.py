"""The characteristic matrix of a model whose transport is all scalar, and its split into irreducible blocks.

A disturbance that grows as exp(s*t) turns each lag and each aged state into a `TransportPath`, whose transfer matrix
T(s) is a Laplace transform. The roots are the s at which D(s) - G - T(s) is singular. G holds the terms that act at
once, and D is diagonal, with s for a *dynamic* variable, which has a differential equation, and 1 for any other.

Each aged state adds one variable to those of `linearised`: its *pool*, of all who are so old that their rates are
constant. That keeps poles out of T, so that roots can be found left of minus the pool's hazard too.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxepi.stability.linearised import Linearised, flushed
from jaxepi.stability.path import TransportPath
from jaxepi.stability.profile import AgeProfile, profiles
from jaxepi.stability.roots import reachable

_NO_WAY_OUT = 1e-20  # a pool with a smaller hazard is one that nobody leaves


@dataclass(frozen=True)
class CharacteristicMatrix:
    """For a batch of points."""

    constant: np.ndarray  # G, by point
    is_dynamic: np.ndarray  # by point and variable
    is_conserved: np.ndarray  # likewise: see `AtRest`
    paths: tuple[TransportPath, ...]

    @property
    def size(self) -> int:
        return int(self.constant.shape[1])

    def blocks(self) -> Iterator[tuple[np.ndarray, CharacteristicMatrix]]:
        """Some points, and a block that they all have: a set of variables that feed back on each other.

        The roots of a point are those of all its blocks. The points of a block have the same dynamic variables.
        """
        links = np.stack([self.constant != 0, *(path.links for path in self.paths)], 1)
        # Points are sorted into classes with the same pattern of links and of dynamic variables, compared as bytes.
        patterns = np.packbits(np.hstack([links.reshape(len(links), -1), self.is_dynamic]), 1)
        _, classes = np.unique(patterns.view(f"V{patterns.shape[1]}").ravel(), return_inverse=True)
        for number in range(classes.max() + 1):
            points = np.flatnonzero(classes == number)
            reaches = reachable(links[points[0]].any(0))
            # Variables that reach each other are a strongly connected component.
            for variables in map(np.flatnonzero, np.unique(reaches & reaches.T, axis=0)):
                has_path = links[points[0], 1:][:, variables][:, :, variables].any((1, 2))
                # With neither a path nor a dynamic variable, a block does not depend on s, and has no roots.
                if has_path.any() or self.is_dynamic[points[0], variables].any():
                    yield points, self._block(points, variables, np.flatnonzero(has_path))

    def _block(self, points: np.ndarray, variables: np.ndarray, paths: np.ndarray) -> CharacteristicMatrix:
        """The part with the points, variables and paths of these indices."""
        own = np.ix_(points, variables)
        return CharacteristicMatrix(
            self.constant[np.ix_(points, variables, variables)],
            self.is_dynamic[own],
            self.is_conserved[own],
            tuple(self.paths[index].part(points, variables) for index in paths),
        )

    def without_paths(self) -> np.ndarray:
        """By point, the Jacobian of a block's dynamic variables, with the others eliminated and its paths left out."""
        is_dynamic, is_algebraic = self.is_dynamic[0], ~self.is_dynamic[0]
        dynamic_rows, algebraic_rows = self.constant[:, is_dynamic], self.constant[:, is_algebraic]
        if not algebraic_rows[:, :, is_algebraic].any():
            eliminated = algebraic_rows[:, :, is_dynamic]
        else:
            eliminated = (
                np.linalg.pinv(np.eye(is_algebraic.sum()) - algebraic_rows[:, :, is_algebraic], 0)
                @ algebraic_rows[:, :, is_dynamic]
            )
        return np.asarray(dynamic_rows[:, :, is_dynamic] + dynamic_rows[:, :, is_algebraic] @ eliminated)


def characteristic_matrix(model: Linearised) -> tuple[CharacteristicMatrix, np.ndarray]:
    """The matrix, and by point whether it describes the model: it does not where a profile in age has failed.

    No state of any family may exchange people with another. The pools come after the model's own variables.
    """
    states = [
        state
        for family in model.families
        for state in zip(profiles(family), family.model.inflows, family.model.sizes, strict=True)
    ]
    pools = (0, len(states))  # the padding of an axis of variables
    constant = np.pad(model.constant, ((0, 0), pools, pools))
    is_dynamic = np.tile(np.pad(model.is_dynamic, pools), (len(model), 1))
    is_conserved = np.pad(model.rest.is_conserved, ((0, 0), pools))
    identity = np.eye(constant.shape[1])

    paths = []
    for number, variable in enumerate(model.lags.variables):
        entry = np.pad(model.lags.entries[:, number], ((0, 0), pools))
        exit = identity[[variable] * len(model)]
        paths.append(TransportPath.of_lag(model.lags.delays[:, number], entry, exit))
    for pool, (profile, inflow, size) in enumerate(states, len(model.is_dynamic)):
        entering, people = model.rest.values[:, inflow], model.rest.values[:, size]
        is_dynamic[:, pool], is_conserved[:, pool] = ~profile.is_ended, is_conserved[:, size]
        _add_instant_terms(constant, profile, pool, entering, people)
        paths.append(_path(profile, identity[inflow], identity[pool], entering))
    for path in paths:  # one of no length acts at once
        if len(instant := np.flatnonzero(path.lengths == 0)):
            constant[instant] += path.exit[instant, :, None] * path.entry[instant, None]
    is_described = np.ones(len(model), bool)
    for profile, _, _ in states:
        is_described &= ~profile.has_failed
    return CharacteristicMatrix(constant, is_dynamic, is_conserved, tuple(paths)), is_described


def _add_instant_terms(
    constant: np.ndarray, profile: AgeProfile, pool: int, entering: np.ndarray, people: np.ndarray
) -> None:
    """Write into G the pool's equation, and the change in the outputs when a disturbance changes the weights.

    `pool` is the index of that variable. `entering` and `people` are the state's inflow and size at rest.
    """
    hazard, surviving = profile.pool[:, 0, 0], entering * profile.survival
    # With no way out, as in a closed population, the inflow does not say how many have gathered.
    pooled = np.where(hazard > _NO_WAY_OUT, surviving / hazard, people - entering * profile.stay)
    of_weights = (
        entering[:, None, None] * profile.derivatives
        + pooled[:, None, None] * profile.pool[:, 1:, 1:]
        + surviving[:, None, None] * profile.exit[:, :, 1:]
    )
    constant[:, profile.rows[:, None], profile.columns] += flushed(of_weights)
    constant[:, profile.rows, pool] = flushed(profile.pool[:, 1:, 0])
    constant[:, pool, profile.columns] = flushed(-pooled[:, None] * profile.pool[:, 0, 1:])
    constant[:, pool, pool] = flushed(-hazard * ~profile.is_ended)


def _path(profile: AgeProfile, inflow: np.ndarray, pool: np.ndarray, entering: np.ndarray) -> TransportPath:
    """From a state's inflow through its panels, to its pool or to the outputs of the end of its stay.

    `inflow` and `pool` are the unit vectors of those variables, and `entering` is the inflow at rest.
    """
    exit = profile.is_settled[:, None] * pool
    exit[:, profile.rows] = flushed(profile.exit[:, :, 0])
    is_read = flushed(profile.integrals) > 0
    return TransportPath(
        widths=profile.widths,
        hazards=profile.hazards,
        entry=np.tile(inflow, (len(exit), 1)),
        exit=exit,
        rows=profile.rows,
        weights=profile.weights * is_read[:, None, :, None],
        integrals=profile.integrals,
        neglected=profile.neglected * is_read,
        columns=profile.columns,
        sources=flushed(-entering[:, None, None, None] * profile.sources),
    )
