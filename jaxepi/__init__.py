"""Thresholds, equilibria and trajectories of age-structured and delay epidemic models."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

import jaxepi.fork  # noqa: F401 (it must see every fork)
from jaxepi.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxepi.api import Critical, Equilibrium, Trajectory, critical, equilibrium, r0, simulate
    from jaxepi.errors import InputError
    from jaxepi.model import Model, load_model
    from jaxepi.status import Status
    from jaxepi.sweep.reading import Results, read
    from jaxepi.sweep.runner import run

__all__ = [
    "Critical", "Equilibrium", "InputError", "Model", "Results", "Status", "Trajectory",
    "critical", "equilibrium", "load_model", "r0", "read", "run", "simulate",
]  # fmt: skip

# Names load on first use, so that the command can print its help without importing JAX.
_HOMES = {
    "InputError": "errors",
    "Status": "status",
    **dict.fromkeys(("Model", "load_model"), "model"),
    **dict.fromkeys(("read", "Results"), "sweep.reading"),
    "run": "sweep.runner",
}

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

# Otherwise JAX takes three quarters of every GPU when it starts.
if not {"XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"} & os.environ.keys():
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxepi' has no attribute '{name}'")
    return getattr(importlib.import_module(f"jaxepi.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
