"""Age densities at the saved times, worked out after a run from what it recorded.

A run's own state cannot give them: delay lines and stages hold no density, and cells pool the oldest ages. So each pair
of a time t and an age a is followed as one cohort, from its birth at t - a or else from time 0, by `characteristics`.
People who entered at one moment (a number in `initial`, or those that a pulse brings at age 0) have no density, and are
left out.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.age.panels import OFF_ROUND
from jaxepi.equations.cohorts import without_lags
from jaxepi.equations.flows import Change
from jaxepi.equations.lowering import lower
from jaxepi.errors import InputError, suggestion
from jaxepi.model import Model
from jaxepi.model.expression import ZERO, Expr, rewrite, walk
from jaxepi.model.names import Resolver
from jaxepi.model.packing import Packing
from jaxepi.numerics.precision import tiny
from jaxepi.simulation.age.origin import resting_inflow
from jaxepi.simulation.past.characteristics import Characteristics, Cohort, families_feeding
from jaxepi.simulation.past.hazards import age_curve
from jaxepi.simulation.past.recording import Past, past_of
from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.resolution import Resolution
from jaxepi.simulation.section import Simulate
from jaxepi.simulation.time.stepper import Solution

# Steps through the past of a steady start, for each node of a cell, so that they refine with the run.
_STEPS_PER_NODE = 40


class Densities:
    """Run `simulation`, pass its solution through `amend`, and give what is then saved to `tables`."""

    def __init__(
        self, model: Model, inputs: Collection[str], simulate: Simulate, times: np.ndarray, ages: np.ndarray
    ) -> None:
        for name in simulate.densities:
            if name not in model.compartments:
                advice = suggestion(str(name), model.compartments)
                raise InputError(f"densities: '{name}' is not a compartment. {advice}")
        self.times, self.ages = times, np.asarray(ages, float)
        if self.ages.ndim != 1 or not len(self.ages) or not np.all((self.ages >= 0) & (self.ages < np.inf)):
            raise InputError("ages: expected a list of finite ages, none below 0")
        self.compartments = tuple(dict.fromkeys(simulate.densities))
        self._families = families_feeding(lower(Resolver(model, inputs)), self.compartments)
        recorded = sorted(name for family in self._families for name in family)
        self.simulation = Simulation(model, inputs, simulate, recorded=recorded)
        self.stored = Packing({name: self.simulation.equations.strata_of[name] for name in self.compartments})

    def amend(self, values: Mapping[str, Array], solution: Solution, resolution: Resolution) -> Solution:
        """The solution with the densities in place of its saved values, so that refinement judges their error.

        Times and ages share an axis, so that an error counts against the compartment's largest density.
        """
        past = past_of(self.simulation, values, solution, resolution, self.times[-1])
        found: dict[str, Array] = {}
        for family in self._families:
            found |= self._of_family(past, family, resolution)
        return solution._replace(
            saved=self.stored.packed(found[name].ravel() for name in self.compartments).T
        )

    def tables(self, saved: Any) -> dict[str, Any]:
        """Each compartment's density, with last axes of times and ages."""
        shape = (*saved.shape[:-2], len(self.times), len(self.ages))
        return {name: saved[..., index].reshape(shape) for name, index in self.stored.places.items()}

    def _of_family(self, past: Past, members: Sequence[str], resolution: Resolution) -> dict[str, Array]:
        """Each member's density, by time and age."""
        oldest, origins = OFF_ROUND * float(self.ages.max()) + tiny(), past.structure.origins
        resting = [name for name in members if origins[name].resting_hazard is not None]
        in_run = at_rest = Characteristics(past, members, oldest)
        if resting and not in_run.is_autonomous:
            at_rest = Characteristics(past, members, oldest, _with_signals(self.simulation.resting_signals))

        def at_time_zero(birth: Array) -> Cohort:
            """The densities at time 0 of those who were born at this time, which is not positive."""
            given = {name: age_curve(past.scope, origins[name].density or ZERO)(-birth) for name in members}
            if not resting:
                return given
            newborn = {name: past.scope(resting_inflow(name)) for name in members}
            steps = _STEPS_PER_NODE * resolution.mesh.nodes * resolution.mesh.split
            steady = at_rest.before_the_run(newborn, birth, steps)
            return given | {name: steady[name] for name in resting}

        def density(time: Array, age: Array) -> Cohort:
            birth = time - age
            is_new, initial = birth > past.event_tolerance, at_time_zero(jnp.minimum(birth, 0))
            cohort = {
                name: jnp.where(is_new, past.inflow(name, birth, birth + past.event_tolerance), initial[name])
                for name in members
            }
            return in_run.during_the_run(cohort, birth, age, time)

        by_age = jax.vmap(density, (None, 0))
        return jax.vmap(by_age, (0, None))(jnp.asarray(self.times, float), jnp.asarray(self.ages, float))


def _with_signals(values: Mapping[Expr, Expr]) -> Change:
    """The change that gives each signal a constant value, in the present and in every lag."""
    constants: dict[Expr, Expr] = {}

    def substituted(formula: Expr) -> Expr:
        return rewrite(without_lags(formula), lambda node: constants.get(node, node))

    # An integral's weight may read other signals. Those come first, and are already replaced when it is looked up.
    for signal in walk(*values):
        if signal in values:
            constants[substituted(signal)] = values[signal]
    return substituted
