"""Rt: the cases that a new case would cause if the uninfected, and the time, stayed as they are now.

This is the instantaneous reproduction number of Fraser (2007). It is R0 of the `frozen` equations, so it comes from the
same linearisation and the same integrals over age, at each saved time. Where new cases keep their age, they enter at
the ages that their hosts have now.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxepi.age.distribution import AgeDistribution
from jaxepi.equations.form import Equations
from jaxepi.equations.frozen import Frozen
from jaxepi.model.expression import TIME
from jaxepi.model.scope import Scope
from jaxepi.simulation.setting import Setting
from jaxepi.status import Status
from jaxepi.steady.point import Point
from jaxepi.steady.reproduction import reproduction_number
from jaxepi.steady.states import disease_free_balance


class Rt:
    def __init__(self, equations: Equations) -> None:
        self._frozen = Frozen(equations)

    def __call__(
        self, now: Scope, time: Array, setting: Setting, ages_in: Callable[[str], AgeDistribution]
    ) -> Array:
        """NaN where it is undefined, or its integrals over age need a finer resolution."""
        frozen = self._frozen
        present = {word: time if node is TIME else now(node) for node, word in frozen.inputs.items()}
        point = Point(frozen.rest, Scope(setting.inputs | present), setting.resolution.steady)
        hosts = {host: ages_in(host) for host in frozen.hosts}
        value, status = reproduction_number(point, *disease_free_balance(point, None), hosts)
        return jnp.where(status.code == Status.ok, value, jnp.nan)
