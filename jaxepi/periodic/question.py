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


class PeriodicQuestion(SteadyQuestion):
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
        wanted += ["integral()"] * bool(integrals_in(outputs.columns)) + ["stability"] * outputs.stability
        if wanted:
            raise InputError(
                f"[outputs]: {wanted[0]} needs an equilibrium, and with a `period` there is none"
            )
        cycle, groups = self.steady.cycle, group_count(self.steady.equations.strata)
        is_small = cycle.is_at_rest and not cycle.has_memory and groups == 1
        lanes = 32 if is_small else 1 if self.steady.has_matrices or groups > 1 else 8
        self._kernel = Kernel(self._answer, lanes, None)  # its matrices suit XLA, and not native code
        self.seconds_per_point = (2e-4 if is_small else 1e-2) * len(self.columns) * groups

    def _problem(
        self, model: Model, inputs: tuple[str, ...], outputs: Outputs, initial: Mapping[str, Any]
    ) -> Periodic:
        assert outputs.period is not None
        with located("[outputs]"):
            return Periodic(model, inputs, outputs.period, initial)
