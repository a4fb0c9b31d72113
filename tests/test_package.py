"""The names at the top of the package."""

import importlib
from types import ModuleType

import jaxepi


def test_no_subpackage_hides_a_public_name():
    importlib.import_module("jaxepi.simulate.question")
    assert [name for name in jaxepi.__all__ if isinstance(getattr(jaxepi, name), ModuleType)] == []
