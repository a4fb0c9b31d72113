"""The names in the package, and what its solvers may know of flows."""

import ast
import pkgutil
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

import jaxepi

ROOT = Path(jaxepi.__file__).parent
FLOW_CLASSES = {"Flow", "Flux", "Rate", "AgeJump", "Pulse"}


@cache
def modules():
    return {path.relative_to(ROOT): ast.parse(path.read_bytes()) for path in sorted(ROOT.rglob("*.py"))}


def words_in(tree):
    return {getattr(node, "id", None) or getattr(node, "attr", None) for node in ast.walk(tree)}


def looks_behind_the_form(node):
    """Whether a node reads a flow as it is written, or asks for the class of a lowered one."""
    match node:
        case ast.alias(name="WrittenFlow") | ast.Attribute(attr="WrittenFlow"):
            return True
        case ast.Attribute(attr="_flows", value=owner):
            return not (isinstance(owner, ast.Name) and owner.id == "self")
        case (
            ast.Call(func=ast.Name(id="isinstance" | "issubclass"), args=[_, classes])
            | ast.MatchClass(cls=classes)
        ):
            return bool(words_in(classes) & FLOW_CLASSES)
        case ast.Compare(left=ast.Call(func=ast.Name(id="type"))):
            return bool(words_in(node) & FLOW_CLASSES)
    return False


def test_no_subpackage_hides_a_public_name():
    assert not {module.name for module in pkgutil.iter_modules(jaxepi.__path__)} & set(jaxepi.__all__)


def test_no_public_class_name_is_defined_twice():
    homes = defaultdict(list)
    for path, tree in modules().items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(str(path))
    assert not {name: paths for name, paths in homes.items() if len(paths) > 1}


def test_solvers_read_only_the_one_form_of_the_equations():
    offences = [
        f"{path}:{node.lineno}"
        for path, tree in modules().items()
        if path.parts[0] not in ("model", "equations")
        for node in ast.walk(tree)
        if looks_behind_the_form(node)
    ]
    assert not offences


@pytest.mark.parametrize(
    "code",
    [
        "from jaxepi.model.flows import WrittenFlow",
        "self.model._flows",
        "isinstance(one, Flux | flows.Rate)",
        "type(one) is Pulse",
        "match one:\n case AgeJump(): pass",
    ],
)
def test_each_way_of_looking_behind_the_form_is_seen(code):
    assert any(map(looks_behind_the_form, ast.walk(ast.parse(code))))
