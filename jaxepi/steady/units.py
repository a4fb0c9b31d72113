"""A unit for each signal in the search for endemic states, so that the search is the same in any units of the model.

A size is counted in shares of its population, and an integral in what that population would add to it. Hosts and
vectors may then differ by many orders of magnitude.
"""

import jax.numpy as jnp
from jax import Array

from jaxepi.model.across import over
from jaxepi.model.expression import Expr
from jaxepi.steady.network import Network
from jaxepi.steady.point import Point
from jaxepi.steady.reproduction import FEW_CASES
from jaxepi.steady.states import Start, SteadyState, least_population


def unit_of(signal: Expr, network: Network, point: Point, start: Start, free: SteadyState) -> Array:
    """What the signal would be if its whole population were in its compartment. `free` is the disease-free state."""
    return _people(signal.data, network, start, free) * _mean_weight(signal, point, free)


def _people(compartment: str, network: Network, start: Start, free: SteadyState) -> Array:
    """The size of its population or, if that is written without its uninfected, of the one that its cases come from."""
    population = network.population_of(compartment)
    if population.hosts and not set(population.hosts) & set(population.members):
        population = network.population_of(population.hosts[0])
    sizes, strata = start if start and population.is_closed else free.values, network.equations.strata_of
    counts = (over(jnp.sum, sizes[one], strata[one]) for one in population.members if one in sizes)
    people = sum(counts, jnp.zeros(()))
    return jnp.where(people > least_population(), people, 1)


def _mean_weight(signal: Expr, point: Point, free: SteadyState) -> Array:
    """What one person adds to a signal, on average over the ages, while cases are few."""
    if signal.op == "size":
        return jnp.ones(())
    few = {one: jnp.asarray(FEW_CASES) for one in free.signals if one.data in point.equations.infected}
    weight = point.mean_of(signal.data, signal.args[0], free.signals | few)
    return jnp.where(weight > 0, weight, 1)
