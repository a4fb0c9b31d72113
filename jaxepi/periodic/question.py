"""The columns of [outputs] when it has a `period`, for a batch of points."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxepi.engine.kernel import Kernel
from jaxepi.equations.groups import group_count
from jaxepi.errors import InputError, located
from jaxepi.model import Model
from jaxepi.model.integrals import integrals_in
from jaxepi.periodic.problem import Periodic
from jaxepi.question.column import Column
from jaxepi.steady import columns as kinds
from jaxepi.steady.question import SteadyQuestion
from jaxepi.steady.section import Outputs

# A *small* point has one group, a steady disease-free state and no memory, so it is a few tiny matrices. XLA runs so
# many points side by side if they are small, and if they are not but have one group and no matrix over the nodes.
_SMALL_LANES, _LANES = 32, 8
_SMALL_SECONDS, _SECONDS = 2e-4, 1e-2  # a rough cost of one column of one group


class PeriodicQuestion(SteadyQuestion):
    """The columns of a steady model, but for those of an equilibrium."""

    of_equilibrium = (kinds.DFE,)
    steady: Periodic

    def __init__(
        self,
        model: Model,
        inputs: tuple[str, ...],
        outputs: Outputs,
        initial: Mapping[str, Any],
        more: Sequence[Column] = (),
    ) -> None:
        super().__init__(model, inputs, outputs, initial, more)
        wanted = [one.name for one in self.columns if one.kind in (kinds.EQ, kinds.ENDEMIC_STATES)]
        if integrals_in(outputs.columns):
            wanted.append("integral()")
        if outputs.stability:
            wanted.append("stability")
        if wanted:
            raise InputError(
                f"[outputs]: {wanted[0]} needs an equilibrium, and with a `period` there is none"
            )
        groups = group_count(self.steady.equations.strata)
        is_large = self.steady.has_matrices or groups > 1
        is_small = self.steady.form.is_steady and not is_large
        lanes = 1 if is_large else _SMALL_LANES if is_small else _LANES
        self._kernel = Kernel(self._answer, lanes, None)  # its matrices suit XLA, and not native code
        self.seconds_per_point = (_SMALL_SECONDS if is_small else _SECONDS) * len(self.columns) * groups

    def _problem(
        self, model: Model, inputs: tuple[str, ...], outputs: Outputs, initial: Mapping[str, Any]
    ) -> Periodic:
        assert outputs.period is not None
        with located("[outputs]"):
            return Periodic(model, inputs, outputs.period, initial)
