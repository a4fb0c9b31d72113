"""Age densities, along characteristics: what entered at time t - a, times its survival since."""

from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.equations.form import Compartment
from jaxepi.errors import InputError, suggestion
from jaxepi.model import Model
from jaxepi.model.expression import ZERO, Expr, apply, constant, size, total
from jaxepi.model.packing import Packing
from jaxepi.numerics.piecewise import Piecewise
from jaxepi.numerics.precision import tiny
from jaxepi.simulation.past.cohorts import First, age_edges, curve, exposure_in_step, kept_by_pulse
from jaxepi.simulation.past.kept import Characteristics, feeding
from jaxepi.simulation.past.recording import Past, past_of
from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.resolution import Resolution
from jaxepi.simulation.section import Simulate
from jaxepi.simulation.time.stepper import Solution


class Densities:
    """Run `simulation`, pass its trace through `amend`, and give what is then saved to `tables`."""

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
        self._kept = feeding(model._flows, self.compartments)
        self.simulation = Simulation(
            model, inputs, simulate, recorded=sorted({*self.compartments, *self._kept})
        )
        self.stored = Packing({name: self.simulation.equations.strata_of[name] for name in self.compartments})

    def amend(self, values: Mapping[str, Array], trace: Solution, resolution: Resolution) -> Solution:
        """Times and ages share an axis, so that an error counts against the compartment's largest density."""
        past = past_of(self.simulation, values, trace, resolution, self.times[-1])
        found: dict[str, Array] = {}
        if self._kept:
            found = Characteristics(past, self._kept).densities(
                jnp.asarray(self.times, float),
                jnp.asarray(self.ages, float),
                self.simulation.resting_signals,
                1.0137 * float(self.ages.max()),
                40 * resolution.mesh.nodes * resolution.mesh.split,
            )
        densities = (
            found[name] if name in found else self._density(past, name) for name in self.compartments
        )
        return trace._replace(saved=self.stored.packed(map(jnp.ravel, densities)).T)

    def tables(self, saved: Any) -> dict[str, Any]:
        """Each compartment's density, with last axes of times and ages."""
        shape = (*saved.shape[:-2], len(self.times), len(self.ages))
        return {name: saved[..., index].reshape(shape) for name, index in self.stored.places.items()}

    def _density(self, past: Past, compartment: str) -> Array:
        ageing, first, scope = past.equations.compartments[compartment], First(past, compartment), past.scope
        fixed, changing = _hazards(ageing)
        times, ages = jnp.asarray(self.times, float)[:, None], jnp.asarray(self.ages, float)
        births = times - ages
        is_new = births > past.moment
        first_ages = jnp.where(is_new, 0, jnp.maximum(-births, 0))
        edges = age_edges(
            scope, [fixed, first.resting_hazard], jnp.asarray(1.0137 * self.ages.max() + tiny())
        )
        exposure = Piecewise.antiderivative(edges, curve(scope, fixed))
        entered = jnp.where(
            is_new,
            past.inflow(compartment, births, births + past.moment),
            first.reader(edges, False)(first_ages),
        )
        density = entered * jnp.exp(jnp.minimum(exposure(first_ages) - exposure(ages), 1))

        pulses = ageing.pulses

        def pulsed(density: Array, after: Array, time: Array) -> Array:
            for pulse in pulses:
                density *= kept_by_pulse(
                    past, pulse, after, time, jnp.where(is_new, births, births - 2 * past.moment), times
                )
            return density

        def advance(step: Array, density: Array) -> Array:
            if changing is not ZERO:
                density *= jnp.exp(-exposure_in_step(past, changing, step, births, times))
            return pulsed(density, past.edges[step], past.edges[step + 1])

        if pulses or changing is not ZERO:
            density = lax.fori_loop(0, past.steps, advance, pulsed(density, -past.horizon, jnp.zeros(())))
        return jnp.where(ages <= scope(ageing.after.age), density, 0) if ageing.after else density


def _hazards(ageing: Compartment) -> tuple[Expr, Expr]:
    """The part that depends on age alone, and the part that changes with time."""
    people = apply("maximum", size(ageing.name), constant(tiny() ** 2))
    rates = [flow.amount for flow in ageing.rates]
    rates += [flow.amount / people for flow in ageing.exits if flow.kind == "total"]
    return total(rate for rate in rates if not rate.is_dynamic), total(
        rate for rate in rates if rate.is_dynamic
    )
