"""The ports of all groups, as the rows of one array."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.equations.form import Equations
from jaxepi.equations.groups import by_group, group_count, strata_of_signal
from jaxepi.model.across import own
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope


class Ports:
    def __init__(self, ports: Iterable[Expr], equations: Equations, scope: Scope) -> None:
        self.equations, self.scope = equations, scope
        self.strata = {
            port: equations.strata if port.op == "lag" else strata_of_signal(port, equations)
            for port in ports
        }
        self.counts = [group_count(strata) for strata in self.strata.values()]

    def __len__(self) -> int:
        return sum(self.counts)

    def stacked(self, values: Mapping[Expr, Any]) -> Array:
        """From this group's values, which all have one shape."""
        return jnp.concatenate(
            [
                jnp.reshape(by_group(values[port], strata, self.equations), (-1, *jnp.shape(values[port])))
                for port, strata in self.strata.items()
            ]
        )

    def own(self, rows: Array) -> dict[Expr, Array]:
        parts = zip(self.strata.items(), jnp.split(rows, np.cumsum(self.counts[:-1])), strict=True)
        return {
            port: own(part.reshape((*map(len, strata), *rows.shape[1:])), strata, self.scope)
            for (port, strata), part in parts
        }
