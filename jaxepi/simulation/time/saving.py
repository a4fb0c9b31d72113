"""The table of saved values, filled from the dense output of each accepted step.

No step ends at a saved time, so saving more often does not change the answer. Each value is taken a few event
tolerances after its time, so that it includes whatever happens at that time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.numerics.lanes import any_lane
from jaxepi.numerics.status import SolverStatus
from jaxepi.simulation.instant import Instant, at_least_zero
from jaxepi.simulation.methods.runge_kutta import State, put_row
from jaxepi.simulation.perturbation import IS_PERTURBED, unperturbed
from jaxepi.simulation.run import Run
from jaxepi.simulation.time.faults import fault
from jaxepi.simulation.time.trial import Trial
from jaxepi.status import Status


class SavedRows(NamedTuple):
    table: Array  # by time and column. It has a spare row, for a point that has finished while others go on
    filled: Array  # the number of rows


class _Saving(NamedTuple):
    saved: SavedRows
    time: Array  # of the next row
    status: SolverStatus


def _entry(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


class Saver:
    def __init__(self, run: Run, times: Array) -> None:
        self._run, self._count = run, len(times)
        self._stated_times = jnp.append(times, times[-1])
        self._times = jnp.append(jnp.where(times > 0, times + run.setting.early(0), times), jnp.inf)

    def first(self) -> SavedRows:
        return SavedRows(
            jnp.zeros((self._count + 1, len(self._run.structure.columns))), jnp.zeros((), jnp.int32)
        )

    def is_complete(self, saved: SavedRows) -> Array:
        return saved.filled >= self._count

    def with_step(
        self,
        saved: SavedRows,
        trial: Trial,
        end: Array,
        has_moved: Array,
        largest: State,
        status: SolverStatus,
    ) -> tuple[SavedRows, SolverStatus]:
        """With the rows before `end`, if the step `has_moved` the run there. A fault at a saved time ends the run."""
        inverse_length = 1 / jnp.where(has_moved, trial.length, 1)

        def is_due(saving: _Saving) -> Array:
            is_passed = saving.time + self._run.setting.event_tolerance < end
            return has_moved & is_passed & (saving.status.code == Status.ok)

        def with_next_row(saving: _Saving) -> _Saving:
            table, filled = saving.saved
            share = jnp.where(is_due(saving), (saving.time - trial.start.time) * inverse_length, 0)
            now = trial.dense_output(share)
            sizes = now.sizes()
            status = fault(now, sizes, largest).where(is_due(saving), saving.status)
            # A row that is not due is written too, and written over later.
            table = put_row(table, filled, self._row(now, sizes, _entry(self._stated_times, filled)))
            filled += is_due(saving._replace(status=status))
            return _Saving(SavedRows(table, filled), _entry(self._times, filled), status)

        first = _Saving(saved, _entry(self._times, saved.filled), status)
        last = lax.while_loop(lambda saving: any_lane(is_due(saving)), with_next_row, first)
        return last.saved, last.status

    def _row(self, now: Instant, sizes: State, stated_time: Array) -> Array:
        run, sizes = self._run, dict(sizes)
        for name, after in run.afters.items():
            # A stay of 0 is run as the shortest delay, which holds a few people where it should hold none.
            sizes[name] -= lax.stop_gradient(jnp.where(after == 0, sizes[name], 0))
        people = [*sizes.values(), *(now.state[key] for key in run.totals.values())]
        return run.structure.saved.packed([*map(at_least_zero, people), *now.observed(stated_time)])

    def table(self, saved: SavedRows) -> Array:
        """By time and column, and NaN from where the run ended."""
        setting = self._run.setting
        table = unperturbed(saved.table[:-1], setting.of_all(jnp.any, setting.scope(IS_PERTURBED)))
        return jnp.where(jnp.arange(self._count)[:, None] < saved.filled, table, jnp.nan)

    def unfilled_interval(self, saved: SavedRows) -> tuple[Array, Array]:
        """The times of the last row that is filled and of the first that is not."""
        return jnp.append(0, self._times)[saved.filled], self._times[saved.filled]
