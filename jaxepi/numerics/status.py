"""A status together with its cause, as a kernel carries them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxepi.causes import Cause
from jaxepi.model import across
from jaxepi.model.strata import Stratum
from jaxepi.status import Status

_CAUSES = 2**24  # more than any code of a cause, so that a status and its cause fit in one int32


class SolverStatus(NamedTuple):
    """How a solve ended, and why. Of several, the one with the highest code counts, and among equals the first."""

    code: Any  # a `Status`
    cause: Any  # from `Cause.code`, and 0 where the status is ok

    @classmethod
    def ok(cls) -> SolverStatus:
        return cls(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))

    def unless(self, is_sound: Any, code: Status, cause: Cause, subject: str = "") -> SolverStatus:
        """This status, made at least as bad as `code` unless `is_sound`. The `subject` fills the cause's phrase."""
        return self.worst(
            SolverStatus(jnp.where(is_sound, 0, jnp.int32(code)), jnp.int32(cause.code(subject)))
        )

    def worst(self, other: SolverStatus) -> SolverStatus:
        return other.where(other.code > self.code, self)

    def over(self, strata: Sequence[Stratum]) -> SolverStatus:
        """The worst among the groups of these strata. Of equals, it is the one whose cause has the highest code."""
        if not strata:
            return self
        worst = across.over(jnp.max, self.code * _CAUSES + jnp.where(self.code > 0, self.cause, 0), strata)
        return SolverStatus(worst // _CAUSES, worst & (_CAUSES - 1))

    def where(self, holds: Any, otherwise: SolverStatus) -> SolverStatus:
        """This status where a condition holds, and the other elsewhere."""
        return SolverStatus(
            *(jnp.where(holds, own, other) for own, other in zip(self, otherwise, strict=True))
        )
