"""A compartment whose age shows only in weights such as a^2*exp(-c*a): a chain of stages, which is exact.

If people pass through stages at the rate c, the share of those of age a who are in stage k is (c*a)^k*exp(-c*a)/k!.
So each such weight is a sum over the stages, and no cells are needed.
"""

import math
from functools import cache, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.equations.form import Compartment
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, ONE, ZERO, Expr, apply
from jaxepi.simulation.age.origin import Origin, resting_inflow, resting_size
from jaxepi.simulation.age.scheme import AgeClass, AgeScheme, Moment
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.setting import Setting

_MOST_STAGES = 10
Coefficients = dict[tuple[Expr, int], Expr]  # for c and k, the coefficient of a^k*exp(-c*a)
CONSTANT = (ZERO, 0)


class StageChain(NamedTuple):
    lengths: dict[Expr, int]  # by decay. Without an `after` there is one
    weights: dict[Expr, Coefficients]


def chain_for(ageing: Compartment, origin: Origin) -> StageChain | None:
    """The chain that stands for a compartment's ages, if one does."""
    if ageing.is_stepwise or origin.density or any(f.amount.has_age for f in ageing.exits):
        return None
    weights = {weight: terms for weight in ageing.formulas if (terms := _terms(weight)) is not None}
    lengths: dict[Expr, int] = {}
    for decay, power in (shape for terms in weights.values() for shape in terms if shape != CONSTANT):
        lengths[decay] = max(lengths.get(decay, 0), power + 1)
    is_held = sum(lengths.values()) <= 2 * _MOST_STAGES if ageing.after else len(lengths) == 1
    return StageChain(lengths, weights) if is_held and len(weights) == len(ageing.formulas) else None


def _terms(weight: Expr) -> Coefficients | None:
    @cache
    def of(node: Expr) -> Coefficients | None:
        if not node.has_age:
            return {CONSTANT: node}
        if node is AGE:
            return {(ZERO, 1): ONE}
        first, last = node.args[0], node.args[-1]
        match node.op:
            case "add":
                return _sum(of(first), of(last))
            case "subtract" | "negative":
                return _sum({} if node.op == "negative" else of(first), _product(of(last), of(-ONE)))
            case "multiply":
                return _product(of(first), of(last))
            case "divide" if not last.has_age:
                return _product(of(first), of(ONE / last))
            case "power" if last.op == "constant" and last.data in range(2, _MOST_STAGES):
                return reduce(_product, [of(first)] * int(last.data))
            case "exp" if line := algebra.linear_terms(first, [AGE]):
                return {(-line.get(AGE, ZERO), 0): apply("exp", line.get(ONE, ZERO))}
        return None

    return None if weight.is_dynamic else of(weight)


def _sum(*terms: Coefficients | None) -> Coefficients | None:
    found: Coefficients = {}
    for term in terms:
        if term is None:
            return None
        found |= {shape: found.get(shape, ZERO) + factor for shape, factor in term.items()}
    return found if len(found) <= 1 + _MOST_STAGES and all(k < _MOST_STAGES for _, k in found) else None


def _product(left: Coefficients | None, right: Coefficients | None) -> Coefficients | None:
    if left is None or right is None:
        return None
    return _sum(*({(c + d, j + k): x * y} for (c, j), x in left.items() for (d, k), y in right.items()))


class Stages(AgeScheme):
    """The stages, and then one pool for everyone who has passed them."""

    def __init__(self, name: str, chain: StageChain, origin: Origin, setting: Setting) -> None:
        super().__init__()
        scope, zeros = setting.scope, jnp.zeros(())
        ((decay, length),) = chain.lengths.items()
        self.name, self.decay = name, scope(decay) + zeros
        # Stages empty at the rate `decay`. Any `pace` from one to the next is exact, if the pool takes the difference.
        slowest = 1 / setting.horizon
        if origin.resting_hazard:
            emptying = self.decay + scope(origin.resting_hazard)
            emptying = jnp.where(emptying > 0, emptying, slowest)
            self.pace = lax.stop_gradient(jnp.maximum(self.decay, jnp.minimum(slowest, emptying)))
            first = scope(resting_inflow(name)) / emptying
            held = [first * (self.pace / emptying) ** stage for stage in range(length)]
            held.append(scope(resting_size(name)) - sum(held))
        else:
            self.pace = lax.stop_gradient(jnp.maximum(self.decay, slowest))
            held = [zeros] * (length + 1)

        def value(terms: Coefficients, stage: int) -> Array:
            shape, common = (decay, stage), scope(terms.get(CONSTANT, ZERO))
            if shape == CONSTANT or shape not in terms:
                return common
            return common + scope(terms[shape]) * math.factorial(stage) / self.pace**stage

        self.classes = [
            AgeClass(
                f"{name} stage {stage}", curves={w: value(terms, stage) for w, terms in chain.weights.items()}
            )
            for stage in range(length + 1)
        ]
        self.first_state = {
            age_class.key: people for age_class, people in zip(self.classes, held, strict=True)
        }
        self.is_valid = jnp.isfinite(
            sum(weight for age_class in self.classes for weight in age_class.curves.values())
        )
        self.error, self.infectious = zeros, [age_class.key for age_class in self.classes[:-1]]

    def ageing_rates(self, now: Moment) -> tuple[State, State]:
        *stages, pool = (age_class.key for age_class in self.classes)
        people = [now.state[stage] for stage in stages]
        gains = [now.inflow(self.name), *(self.pace * held for held in people[:-1])]
        rates = {key: gain - self.decay * held for key, gain, held in zip(stages, gains, people, strict=True)}
        passing = self.decay * people[-1] + sum((self.decay - self.pace) * held for held in people[:-1])
        return rates | {pool: passing}, {}
