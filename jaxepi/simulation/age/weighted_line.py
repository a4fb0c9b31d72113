"""A compartment with an `after`, whose age shows otherwise only in weights that are sums of a^k*exp(-c*a).

A delay line holds its people. Beside it, stage k of the decay c holds their sum with the weight
f(a) = (pace*a)^k*exp(-c*a)/k!, and loses f(after) for each who leaves. Cells would blur the age at which a weight is
cut off, and this is exact.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.equations.form import Compartment
from jaxepi.model.expression import AGE, ZERO, Expr
from jaxepi.numerics.polynomials import gauss
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.simulation.age.delay_lines import DelayLines
from jaxepi.simulation.age.nodes import Nodes
from jaxepi.simulation.age.origin import Origin
from jaxepi.simulation.age.scheme import AgeClass, Moment
from jaxepi.simulation.age.stages import CONSTANT, StageChain
from jaxepi.simulation.history import Channel
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.setting import Setting

Shape = tuple[Expr, int]  # c and k
_NODES = 32  # which integrate any shape as far as it counts


class WeightedLine(DelayLines):
    def __init__(
        self,
        ageing: Compartment,
        chain: StageChain,
        origin: Origin,
        setting: Setting,
        is_scaled: bool,
        rank: int,
    ) -> None:
        # An error in a weight that grows with age would grow too, so the line is recounted even if uninfected.
        super().__init__(ageing, origin, setting, True, is_scaled, rank)
        scope, (self.line,), zero = setting.scope, self.delay_lines, jnp.zeros(())
        self.line.curves = {
            weight: scope(terms.get(CONSTANT, ZERO)) for weight, terms in chain.weights.items()
        }
        self.delay = self.delays[self.line.key]
        self.decays = {decay: scope(decay) + zero for decay in chain.lengths}
        longest = jnp.minimum(self.delay, setting.horizon)
        self.paces = {
            key: lax.stop_gradient(jnp.maximum(jnp.abs(c), 1 / longest)) for key, c in self.decays.items()
        }
        shapes = [(decay, power) for decay, length in chain.lengths.items() for power in range(length)]
        self.keys = {shape: f"{self.name} stage {index}" for index, shape in enumerate(shapes)}
        self.at_end = {shape: self._weight(shape, self.delay) for shape in shapes}
        for (decay, power), key in self.keys.items():
            unit = math.factorial(power) / self.paces[decay] ** power
            values = {
                weight: unit * scope(terms[decay, power])
                if (decay, power) in terms.keys() - {CONSTANT}
                else zero
                for weight, terms in chain.weights.items()
            }
            self.classes.append(Nodes(key, curves=values, shares=zero, weights=values))
            self.first_state |= {key: self._at_rest((decay, power)), f"{key} recent": zero}
            self.channels.append(Channel(f"{key} recent", is_scaled, is_state=True))
            self.tallies.append(f"{key} recent")
            self.is_valid &= jnp.isfinite(sum(values.values()))
        ages = scope.given({AGE: longest * gauss(_NODES)[0].astype(zero.dtype)})
        self.rippling = {one: jnp.all(ages(one.args[0]) >= 0) for one in ageing.integrals}

    def _weight(self, shape: Shape, age: Array, hazard: Array | float = 0.0) -> Array:
        decay, power = shape
        exponent = -(self.decays[decay] + hazard) * age - math.lgamma(power + 1)
        exponent += power and power * jnp.log(self.paces[decay] * age + tiny())
        return jnp.exp(jnp.minimum(exponent, by_precision(300, 35)))

    def _at_rest(self, shape: Shape) -> Array:
        if not self.origin.resting_hazard:
            return jnp.zeros(())
        hazard = self.at_start.hazards[0]
        oldest = lax.stop_gradient(60 / jnp.maximum(self.decays[shape[0]] + hazard, tiny()))
        end = jnp.minimum(self.delay, oldest)
        nodes, weights = (one.astype(end.dtype) for one in gauss(_NODES))
        return self.at_start.entering[0] * end * (weights * self._weight(shape, end * nodes, hazard)).sum()

    def ageing_rates(self, now: Moment) -> tuple[State, State]:
        rates, channels = super().ageing_rates(now)
        inflow, hazard = now.inflow(self.name), now.hazard(self.name, self.line)
        for (decay, power), key in self.keys.items():
            for part in ("", " recent"):
                gain = self.paces[decay] * now.state[self.keys[decay, power - 1] + part] if power else inflow
                rates[key + part] = gain - self.decays[decay] * now.state[key + part]
            rates[key] -= now.leaving(self.name) * self.at_end[decay, power]
            rates[f"{key} recent"] -= hazard * now.state[f"{key} recent"]
        return rates, channels

    def thinned(self, state: State, kept: Callable[[AgeClass], Array]) -> State:
        recent = (f"{key} recent" for key in self.keys.values())
        return super().thinned(state, kept) | {key: state[key] * kept(self.line) for key in recent}

    def recounted(self, now: Moment, anchors: State) -> tuple[State, State]:
        changed, times = super().recounted(now, anchors)
        line, survival = self.line.key, self._survival(0, now)
        is_due = now.side - self.delay > anchors[line]
        earlier = {
            shape: now.looking_back(line, f"{key} recent", None, jnp.zeros(()))
            for shape, key in self.keys.items()
        }
        for (decay, power), key in self.keys.items():
            gone = sum(earlier[decay, one] * self.at_end[decay, power - one] for one in range(power + 1))
            recent = now.state[f"{key} recent"]
            changed[key] = jnp.where(is_due, recent - survival * gone, now.state[key])
            changed[f"{key} recent"] = jnp.where(is_due, 0, recent)
        return changed, times
