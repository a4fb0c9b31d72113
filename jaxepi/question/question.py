"""What it takes to answer one question for a batch of points."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxepi.causes import Cause
from jaxepi.engine.device import Points
from jaxepi.model import Model
from jaxepi.model.strata import with_groups
from jaxepi.question.column import Column, Names


@dataclass
class Answers:
    """Points come first in every array, and NaN stands for null."""

    status: np.ndarray  # Status codes, no higher than `invalid`
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    trajectories: dict[str, np.ndarray] = field(default_factory=dict)  # by point and time
    densities: dict[str, np.ndarray] = field(default_factory=dict)  # by point, time and age
    cause: np.ndarray | int = 0  # of the status, from `Cause.code`
    solution: dict[str, np.ndarray] = field(default_factory=dict)  # inputs for the questions that follow


def worst(answers: Sequence[Answers]) -> tuple[np.ndarray, np.ndarray]:
    """Each point's highest status, and the cause from the first answer that has this status and names one."""
    status = np.max([one.status for one in answers], axis=0)
    cause = np.zeros(len(status), np.int32)
    if len(rows := np.flatnonzero(status)):
        cause[rows] = Cause.UNNAMED.code()
        for one in reversed(answers):
            own = np.broadcast_to(one.cause, status.shape)[rows]
            cause[rows] = np.where((one.status[rows] == status[rows]) & (own != 0), own, cause[rows])
    return status, cause


class Question:
    """One group of columns. Making it checks what is asked and compiles nothing; calling it is thread-safe."""

    columns: Sequence[Column] = ()
    trajectory_columns: tuple[str, ...] = ()
    density_columns: tuple[str, ...] = ()
    used_names: frozenset[str] = frozenset()  # the parameters that it reads
    seconds_per_point = 1e-5  # on a core, within a factor of ten: it sizes the parts of a sweep
    worth_native = 2048  # points in a sweep, from which compiling native code saves time
    following: Sequence["Question"] = ()

    def share(self, following: Sequence["Question"]) -> None:
        """A question that solves for some inputs may use those that follow it, and so their kernels."""
        self.following = following

    def __call__(self, points: Points) -> Answers:
        raise NotImplementedError


def names_of(model: Model, inputs: Iterable[str] = ()) -> Names:
    strata_of = model._flow_strata | {word: model._strata_of[word] for word in model.compartments}
    counts = (
        with_groups(words, strata_of) for words in (model.compartments, model.infected, model.flow_names)
    )
    return Names(next(counts), next(counts), next(counts), (*model._words, *inputs))
