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
from jaxepi.numerics.precision import capped_exp, tiny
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
    """The pool or delay line of `DelayLines`, and one more state m_k for each shape (c, k) of the `chain`.

    With an `after`, m_k is inflow minus outflow, which keeps every error, and a weight that grows with age amplifies
    them. So the states are always reset from the recent inflow (`recounted`), and not only those of the infected.
    """

    def __init__(
        self,
        compartment: Compartment,
        chain: StageChain,
        origin: Origin,
        setting: Setting,
        is_scaled: bool,
        rank: int,
    ) -> None:
        super().__init__(compartment, origin, setting, is_recounted=True, is_scaled=is_scaled, rank=rank)
        scope = setting.scope
        (self.everyone,) = self.stretches  # the one age class that holds people
        self.everyone.curves = {
            weight: scope(terms.get(CONSTANT, ZERO)) for weight, terms in chain.weights.items()
        }
        self.length = self.delays.get(self.everyone.key)  # L, or None
        self.decays = {decay: scope(decay) + jnp.zeros(()) for decay, _ in chain.shapes}  # c, by its formula
        self.units = {decay: self._unit(rate, setting.horizon) for decay, rate in self.decays.items()}  # p
        self.keys = {shape: f"{self.member.name} stage {index}" for index, shape in enumerate(chain.shapes)}
        for shape in chain.shapes:
            self._add_stage(shape, chain, scope)
        if self.length is None:
            self._set_up_pool()
        else:
            self._set_up_line(self.length, setting)

    def _add_stage(self, shape: ErlangTerm, chain: StageChain, scope: Scope) -> None:
        """Make m_k an age class, so that the hazard acts on it. It counts in the integrals, but holds no people."""
        member, key, weights = self.member, self.keys[shape], self._weights(shape, chain, scope)
        member.classes.append(WeightedClass(key, curves=weights, headcount=jnp.zeros(()), weights=weights))
        member.first_state[key] = self._at_rest(shape) if self.origin.resting_hazard else jnp.zeros(())
        member.is_valid &= jnp.isfinite(sum(weights.values()))

    def _set_up_pool(self) -> None:
        """Without an `after`, a pulse of entrants needs no cohort: it adds to the pool and to m_0, as f_k(0) says."""
        first_stages = (key for shape, key in self.keys.items() if shape.power == 0)
        self.member.entry += [self.everyone.key, *first_stages]
        # The stages decay faster than the pool, and may underflow before it does.
        self.member.young += self.keys.values()

    def _set_up_line(self, length: Array, setting: Setting) -> None:
        """With an `after`, each stage needs f_k(L) for its outflow, and a state from which it is recounted."""
        self.at_end = {shape: self._curve(shape, length) for shape in self.keys}
        for key in self.keys.values():
            self.follow_recent(key, self.everyone)
        # Subtracting the outflow can leave an integral below 0. That is mere error if its weight is nowhere negative.
        oldest = jnp.minimum(length, setting.horizon)
        at_ages = setting.scope.given({AGE: oldest * gauss(_NODES)[0].astype(oldest.dtype)})
        self.member.undershoots = {
            integral: jnp.all(at_ages(integral.args[0]) >= 0)
            for integral in self.member.compartment.integrals
        }

    def _unit(self, decay: Array, horizon: Array) -> Array:
        """The rate p. It is c, which makes f_k an Erlang stage, unless that is too slow to matter at any age reached.

        No stage is then much larger than the compartment, against which its errors are judged, and c may be 0.
        """
        slowest = 1 / (horizon if self.length is None else jnp.minimum(self.length, horizon))
        if self.origin.resting_hazard and self.length is None:
            slowest = jnp.minimum(slowest, self._outflow_rate(decay, slowest))
        return lax.stop_gradient(jnp.maximum(decay, slowest))

    def _outflow_rate(self, decay: Array, otherwise: Array | float) -> Array:
        """c + h in the steady state, or `otherwise` where that is not positive.

        The inflow is then 0, or there would be no steady state, so any positive rate will do.
        """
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
        return capped_exp(exponent)

    def _at_rest(self, shape: ErlangTerm) -> Array:
        """m_k in a steady state. Up to a finite L the closed form would cancel, so that takes Gauss's rule."""
        inflow, hazard, decay = self.start.inflows[0], self.start.hazards[0], self.decays[shape.decay]
        if self.length is None:
            outflow_rate = self._outflow_rate(decay, self.units[shape.decay])
            return inflow / outflow_rate * (self.units[shape.decay] / outflow_rate) ** shape.power
        end = jnp.minimum(self.length, lax.stop_gradient(_DEPTH / jnp.maximum(decay + hazard, tiny())))
        nodes, weights = (array.astype(end.dtype) for array in gauss(_NODES))
        return inflow * end * (weights * self._curve(shape, end * nodes, hazard)).sum()

    def _chain_derivatives(self, keys: dict[ErlangTerm, str], state: State, inflow: Array) -> State:
        """The derivatives of the stages under these keys, without the hazard and the outflow at L."""
        rates = {}
        for (decay, power), key in keys.items():
            gain = self.units[decay] * state[keys[ErlangTerm(decay, power - 1)]] if power else inflow
            rates[key] = gain - self.decays[decay] * state[key]
        return rates

    def transport(self, inflows: Inflows) -> TransportRates:
        rates, channels = super().transport(inflows)
        state, inflow = inflows.now.state, inflows.inflow(self.member.name)
        rates |= self._chain_derivatives(self.keys, state, inflow)
        if after := self.member.compartment.after:
            rates |= self._chain_derivatives(
                {shape: recent(key) for shape, key in self.keys.items()}, state, inflow
            )
            for shape, key in self.keys.items():
                rates[key] -= inflows.density(after) * self.at_end[shape]
        return TransportRates(rates, channels)

    def _recent_that_left(self, line: AgeClass, now: Moment) -> State:
        """For each state, the part of its `recent` state that is due to people now older than L, before the hazard.

        They are those whom the recent stages held one delay ago, and they have aged by L since. By the binomial
        theorem, f_k(a + L) is the sum over j of f_j(a) f_(k-j)(L).
        """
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
