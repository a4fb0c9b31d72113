"""A status together with its cause, as a kernel carries them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxepi.causes import Cause
from jaxepi.model import across
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum
from jaxepi.model.system import System
from jaxepi.status import Status


class Verdict(NamedTuple):
    """Of several, the one with the highest status counts, and among equals the first."""

    status: Any
    cause: Any  # from `Cause.code`, and 0 where the status is ok

    @classmethod
    def ok(cls) -> Verdict:
        return cls(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))

    def unless(self, is_sound: Any, status: Status, cause: Cause, subject: str = "") -> Verdict:
        """This verdict, made at least as bad as `status` unless all `is_sound`."""
        return self.worst(Verdict(jnp.where(is_sound, 0, jnp.int32(status)), jnp.int32(cause.code(subject))))

    def worst(self, other: Verdict) -> Verdict:
        return other.where(other.status > self.status, self)

    def over(self, strata: Sequence[Stratum]) -> Verdict:
        """The worst of all groups'."""
        if not strata:
            return self
        worst = across.over(jnp.max, self.status * 2**24 + jnp.where(self.status > 0, self.cause, 0), strata)
        return Verdict(worst // 2**24, worst & (2**24 - 1))

    def where(self, holds: Any, otherwise: Verdict) -> Verdict:
        return Verdict(*(jnp.where(holds, own, other) for own, other in zip(self, otherwise, strict=True)))


def verdict_on(system: System, scope: Scope) -> Verdict:
    """Whether the parameters of a point are valid."""
    verdict = Verdict.ok()
    for condition, subject in system.conditions:
        verdict = verdict.unless(scope(condition) != 0, Status.invalid, Cause.OUT_OF_RANGE, subject)
    return verdict
