"""The model description: formulas, flows, and what depends on what."""

from jaxepi.model.model import Model, builtin_names, load_model
from jaxepi.model.parse import number

__all__ = ["Model", "builtin_names", "load_model", "number"]
