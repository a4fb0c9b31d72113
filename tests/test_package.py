"""The names at the top of the package."""

import pkgutil

import jaxepi


def test_no_subpackage_hides_a_public_name():
    assert not {module.name for module in pkgutil.iter_modules(jaxepi.__path__)} & set(jaxepi.__all__)
