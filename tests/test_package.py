"""The names in the package."""

import ast
import pkgutil
from collections import defaultdict
from functools import cache
from pathlib import Path

import jaxepi

ROOT = Path(jaxepi.__file__).parent


@cache
def modules():
    return {path.relative_to(ROOT): ast.parse(path.read_bytes()) for path in sorted(ROOT.rglob("*.py"))}


def test_no_subpackage_hides_a_public_name():
    assert not {module.name for module in pkgutil.iter_modules(jaxepi.__path__)} & set(jaxepi.__all__)


def test_no_public_class_name_is_defined_twice():
    homes = defaultdict(list)
    for path, tree in modules().items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(str(path))
    assert not {name: paths for name, paths in homes.items() if len(paths) > 1}
