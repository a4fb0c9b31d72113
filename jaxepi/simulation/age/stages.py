"""A compartment whose age shows only in weights such as a^2 exp(-c a), and in an `after`: the linear chain trick.

One pool, or with an `after` at the age L one delay line, holds the people. Beside it, stage k of the decay c holds
the integral m_k of their density against f_k(a) = (p a)^k exp(-c a)/k!. Since f_k' = p f_(k-1) - c f_k,

    m_0' = b - (c + h) m_0 - f_0(L) out,        m_k' = p m_(k-1) - (c + h) m_k - f_k(L) out

with the inflow b, the hazard h, and `out` people leaving at L (MacDonald 1978). Each weight is a sum over the stages.
That is exact, where cells would blur the age at which a weight is cut off. The rate p only sets the stages' units.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.equations.form import Compartment
from jaxepi.model.expression import AGE, ZERO, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.polynomials import gauss
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.simulation.age.classes import AgeClass, Moment, WeightedClass
from jaxepi.simulation.age.delay_lines import DelayLines, recent
from jaxepi.simulation.age.erlang import CONSTANT, ErlangTerm, StageChain
from jaxepi.simulation.age.origin import Origin
from jaxepi.simulation.age.scheme import Inflows, TransportRates
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.setting import Setting

_NODES = 32  # of Gauss's rule, which with so many integrates any f_k to rounding as far as `_DEPTH`
_DEPTH = 60  # where (c + h) a passes this, nothing of any f_k is left


class Stages(DelayLines):
    """An error in a weight that grows with age would grow too, so a line is recounted even if it is not infected."""

    def __init__(
        self,
        compartment: Compartment,
        chain: StageChain,
        origin: Origin,
        setting: Setting,
        is_scaled: bool,
        rank: int,
    ) -> None:
        super().__init__(compartment, origin, setting, True, is_scaled, rank)
        member, scope = self.member, setting.scope
        (self.everyone,) = self.stretches
        self.everyone.curves = {
            weight: scope(terms.get(CONSTANT, ZERO)) for weight, terms in chain.weights.items()
        }
        self.length = self.delays.get(self.everyone.key)  # L, or None
        self.decays = {decay: scope(decay) + jnp.zeros(()) for decay, _ in chain.shapes}
        self.units = {decay: self._unit(rate, setting.horizon) for decay, rate in self.decays.items()}  # p
        self.keys = {shape: f"{member.name} stage {index}" for index, shape in enumerate(chain.shapes)}
        for shape, key in self.keys.items():
            weights = self._weights(shape, chain, scope)
            member.classes.append(
                WeightedClass(key, curves=weights, headcount=jnp.zeros(()), weights=weights)
            )
            member.first_state[key] = self._at_rest(shape) if origin.resting_hazard else jnp.zeros(())
            member.is_valid &= jnp.isfinite(sum(weights.values()))

        if self.length is None:
            # Those who enter together need no cohort: f_k(0) is 1 for k = 0, and else 0.
            member.entry += [
                self.everyone.key,
                *(key for shape, key in self.keys.items() if shape.power == 0),
            ]
            member.young += self.keys.values()
            return
        self.at_end = {shape: self._curve(shape, self.length) for shape in chain.shapes}
        for key in self.keys.values():
            self.follow_recent(key, self.everyone)
        oldest = jnp.minimum(self.length, setting.horizon)
        at_ages = scope.given({AGE: oldest * gauss(_NODES)[0].astype(oldest.dtype)})
        member.undershoots = {one: jnp.all(at_ages(one.args[0]) >= 0) for one in compartment.integrals}

    def _unit(self, decay: Array, horizon: Array) -> Array:
        """The rate p. It is c, which makes f_k an Erlang stage, unless that is too slow to matter at any age reached.

        No stage is then much larger than the compartment, against which its errors are judged, and c may be 0.
        """
        slowest = 1 / (horizon if self.length is None else jnp.minimum(self.length, horizon))
        if self.origin.resting_hazard and self.length is None:
            slowest = jnp.minimum(slowest, self._emptying(decay, slowest))
        return lax.stop_gradient(jnp.maximum(decay, slowest))

    def _emptying(self, decay: Array, otherwise: Array | float) -> Array:
        """c + h at rest. Where that is not positive nobody enters, or there would be no steady state."""
        rate = decay + self.start.hazards[0]
        return jnp.where(rate > 0, rate, otherwise)

    def _weights(self, shape: ErlangTerm, chain: StageChain, scope: Scope) -> dict[Expr, Array]:
        """The coefficient of one stage in each weight. The constant term belongs to the people themselves."""
        per_stage = math.factorial(shape.power) / self.units[shape.decay] ** shape.power
        return {
            weight: per_stage * scope(terms[shape]) if shape in terms and shape != CONSTANT else jnp.zeros(())
            for weight, terms in chain.weights.items()
        }

    def _curve(self, shape: ErlangTerm, age: Array, hazard: Array | float = 0.0) -> Array:
        """f_k times the survival under a hazard. It is kept finite, since L may be all but infinite."""
        exponent = -(self.decays[shape.decay] + hazard) * age - math.lgamma(shape.power + 1)
        if shape.power:
            exponent += shape.power * jnp.log(self.units[shape.decay] * age + tiny())
        return jnp.exp(jnp.minimum(exponent, by_precision(300, 35)))

    def _at_rest(self, shape: ErlangTerm) -> Array:
        """m_k in a steady state. Up to a finite L the closed form would cancel, so that takes Gauss's rule."""
        inflow, hazard, decay = self.start.inflows[0], self.start.hazards[0], self.decays[shape.decay]
        if self.length is None:
            emptying = self._emptying(decay, self.units[shape.decay])
            return inflow / emptying * (self.units[shape.decay] / emptying) ** shape.power
        end = jnp.minimum(self.length, lax.stop_gradient(_DEPTH / jnp.maximum(decay + hazard, tiny())))
        nodes, weights = (array.astype(end.dtype) for array in gauss(_NODES))
        return inflow * end * (weights * self._curve(shape, end * nodes, hazard)).sum()

    def _chained(self, keys: dict[ErlangTerm, str], state: State, inflow: Array) -> State:
        """The derivatives of the stages under these keys, if nobody left."""
        rates = {}
        for (decay, power), key in keys.items():
            gain = self.units[decay] * state[keys[ErlangTerm(decay, power - 1)]] if power else inflow
            rates[key] = gain - self.decays[decay] * state[key]
        return rates

    def transport(self, inflows: Inflows) -> TransportRates:
        rates, channels = super().transport(inflows)
        state, inflow = inflows.now.state, inflows.inflow(self.member.name)
        rates |= self._chained(self.keys, state, inflow)
        if after := self.member.compartment.after:
            rates |= self._chained({shape: recent(key) for shape, key in self.keys.items()}, state, inflow)
            for shape, key in self.keys.items():
                rates[key] -= inflows.density(after) * self.at_end[shape]
        return TransportRates(rates, channels)

    def _recent_that_left(self, line: AgeClass, now: Moment) -> State:
        """By the binomial theorem, f_k(a + L) is the sum over j of f_j(a) f_(k-j)(L)."""
        earlier = {
            shape: now.delayed(line.key, recent(key), None, jnp.zeros(())) for shape, key in self.keys.items()
        }
        found = super()._recent_that_left(line, now)
        for (decay, power), key in self.keys.items():
            terms = (
                earlier[ErlangTerm(decay, j)] * self.at_end[ErlangTerm(decay, power - j)]
                for j in range(power + 1)
            )
            found[key] = sum(terms, jnp.zeros(()))
        return found
