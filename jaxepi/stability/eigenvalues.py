"""Roots for a batch of points of a model with groups, kept ages or doses."""

from collections.abc import Collection, Mapping
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxepi.engine.device import Device, Points, rows
from jaxepi.engine.kernel import Kernel
from jaxepi.equations.form import Equations
from jaxepi.errors import InputError
from jaxepi.stability.grouped import AtRest, GroupedLinearisation
from jaxepi.stability.linear import is_conserving
from jaxepi.stability.roots import Roots, judged
from jaxepi.stability.spectrum import MOST_UNKNOWNS, Linear, eigenvalue_roots
from jaxepi.stability.transport import DiscreteTransport, lag
from jaxepi.steady.states import SteadyState

_FEWEST_NODES = 8
_MOST_VARIABLES = 1200  # beside ages or lags, whose slopes by all variables are kept for every node


class ByEigenvalues:
    """One point at a time, with LAPACK. Only the derivatives come from kernels."""

    at_once, worth_native = 1, 2048

    def __init__(self, equations: Equations, conserved: Collection[str | None]) -> None:
        self._linear = linear = GroupedLinearisation(equations)
        variables = linear.variables
        self._is_conserved = variables.where(lambda node: node.op == "size" and node.data in conserved)
        self._is_infected = variables.where(
            lambda node: node.op == "size" and node.data in equations.infected
        )
        carried = (
            sum(family.count for family in linear.families)
            + variables.where(lambda node: node.op == "lag").sum()
        )
        unknowns = int(linear.is_dynamic.sum() + _FEWEST_NODES * carried)
        if unknowns > MOST_UNKNOWNS or (carried and variables.count > _MOST_VARIABLES):
            count, most = (
                (unknowns, MOST_UNKNOWNS) if unknowns > MOST_UNKNOWNS else (variables.count, _MOST_VARIABLES)
            )
            raise InputError(
                f"stability: this model needs a matrix of at least {count:,} rows, and the limit is {most:,}. "
                "Merge some groups, or simulate from near the equilibrium"
            )
        self.seconds_per_point = (0.1 if carried else 3e-3) + 1e-8 * unknowns**3
        self._immediate = Kernel(linear.immediate, 1, None)
        self._along_age = Kernel(self._slopes, 1, None)

    def at_rest(self, values: Mapping[str, Array], state: SteadyState) -> AtRest:
        return self._linear.at_rest(values, state)

    def _slopes(self, point: tuple, levels: Array, acting: Array, number: int, by_variable: bool) -> Array:
        values, age, densities = point
        gains = partial(self._linear.along_age, values, self._linear.families[number], age, acting)
        return jax.jacfwd(gains, int(by_variable))(densities, levels)  # type: ignore[no-any-return]

    def __call__(self, points: Points, rest: AtRest) -> Roots:
        here = Device(None, False, points.device.cache)
        found = [
            eigenvalue_roots(
                self._linearised(Points(points.take(np.array([at])).values, 1, here), rows(rest, at))
            )
            for at in range(points.count)
        ]
        return judged(*map(np.array, zip(*found, strict=True)))

    def _linearised(self, point: Points, rest: AtRest) -> Linear:
        linear, variables = self._linear, self._linear.variables
        constant, unit = np.array(self._immediate(point, rest.levels)[0]), np.eye(variables.count, dtype=bool)

        def slopes(number: int, ages: np.ndarray, acting: int, densities: np.ndarray | None) -> np.ndarray:
            people = np.zeros((len(ages), linear.families[number].count)) if densities is None else densities
            nodes = Points(
                (rows(point.values, np.zeros(len(ages), int)), ages, people), len(ages), point.device
            )
            found = self._along_age(
                nodes, rest.levels, acting, number=number, by_variable=densities is not None
            )
            return np.where(np.abs(found) < 1e-70, 0, found)

        transports = [
            DiscreteTransport(
                partial(slopes, number),
                ages,
                1.0 * unit[linear.indices(family, "inflow")],
                linear.is_stepwise(family),
            )
            for number, (family, ages) in enumerate(zip(linear.families, rest.ages, strict=True))
        ]
        sizes, allowed = (
            [linear.indices(family, "size") for family in linear.families],
            np.full(len(unit), np.inf),
        )
        for node, place in variables.places.items():
            if node.op == "lag":
                transports.append(lag(rest.delays[place], constant[place].copy(), range(len(unit))[place]))
                sizes.append(np.zeros(0, int))
                constant[place] = 0
            elif node.op != "inflow" and not linear.is_dynamic[place.start]:
                levels = np.abs(rest.levels[place])
                allowed[place] = 1e-5 * levels + 1e-7 * levels.max() + 1e-70
        is_conserved = is_conserving(self._is_conserved, self._is_infected, rest.levels)
        return Linear(constant, rest.levels, linear.is_dynamic, is_conserved, allowed, transports, sizes)
