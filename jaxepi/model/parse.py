"""Text to trees. Python's `ast` supplies the grammar, and sees only placeholders, never the user's words."""

import ast
import math
import re
import warnings
from functools import reduce
from itertools import pairwise as pairs
from typing import Any, NamedTuple, NoReturn

from jaxepi.errors import InputError, suggestion
from jaxepi.model.expression import AGE, TIME, ZERO, Expr, apply, constant, name, pairwise, rewrite, total
from jaxepi.model.strata import SUBSCRIPTS, split

MAX_LENGTH = 10_000
MAX_NESTING = 50
RESERVED = {"a": AGE, "t": TIME, "pi": constant(math.pi), "π": constant(math.pi)}
KEYWORDS = ("and", "or", "not", "if", "else")

_UNARY = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor", "ceil")
_FUNCTIONS = (*_UNARY, "min", "max", "mod", "integral", "lag", "sum")
_SIGNS = {"^": "**", "≤": "<=", "≥": ">=", "≠": "!=", "−": "-", "–": "-", "÷": "/", "²": "**2", "³": "**3"}
_SIGNS |= dict.fromkeys("×·⋅∗", "*")
_IDENTIFIER = r"[^\W\d²³][^\W²³]*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?(?:\s*%)?)|"
    rf"(?P<word>{_IDENTIFIER}(?:\s*{SUBSCRIPTS})?)"
    rf"|(?P<sign>\*\*|[<>=!]=|[-+*/<>(),{re.escape(''.join(_SIGNS))}])|(?P<space>[\s\u200b\ufeff]+)|(?P<other>.)"
)
_HINTS = {
    "=": "write == to compare",
    "[": "use round brackets, or square ones for a subscript, as in I[age]",
    "{": "use round brackets",
    "&": "write 'and'",
    "|": "write 'or', or abs(x)",
    "?": "write 'x if test else y'",
}


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def check_name(word: object) -> None:
    if not isinstance(word, str) or not re.fullmatch(_IDENTIFIER, word):
        raise InputError(
            f"{word!r:.60} is not a name: use letters, digits and underscores, and no digit first"
        )
    if word in RESERVED or word in KEYWORDS:
        raise InputError(
            f"'{word}' has a meaning of its own in formulas (a is age, t is time): choose another name"
        )


def point_at(text: str, column: int) -> str:
    """Two indented lines: the part of a formula around a place, and a caret under it."""
    start = max(0, column - 50)
    shown = "".join(letter if letter.isprintable() else " " for letter in text[start : column + 40])
    return f"\n    {shown}\n    {' ' * (column - start)}^"


def point_at_name(text: str, identifier: str) -> str:
    found = re.search(rf"(?<!\w){re.escape(identifier)}(?!\w)", text)
    return point_at(text, found.start()) if found else ""


def parse(value: Any) -> Expr:
    """The tree of a number or a formula, as written: no name is looked up or folded away."""
    if isinstance(value, str):
        return _Reader(value).read()
    if not isinstance(value, bool) and hasattr(value, "__float__") and getattr(value, "ndim", 0) == 0:
        try:
            return constant(value)
        except OverflowError:
            raise InputError("the number is too large") from None
    raise InputError(f"expected a number or a formula, got {value!r:.60}")


def number(value: Any) -> float:
    """A number, or a formula of numbers such as "1/75"."""
    tree = rewrite(parse(value), lambda node: node)
    if tree.op != "constant":
        raise InputError(f"expected a number, got {value!r:.60}")
    return tree.data


class _Reader:
    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"the formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
        self.text = text
        found = (
            _Token(str(match.lastgroup), match.group(), match.start()) for match in _TOKEN.finditer(text)
        )
        self.tokens = [
            token._replace(kind="sign") if token.text in KEYWORDS else token
            for token in found
            if token.kind != "space"
        ]
        # After a value no name can stand, so parameters may still be called `for` and `in`.
        for place, (before, token) in enumerate(pairs(self.tokens), 1):
            follows_value = before.kind != "sign" or before.text in (")", "²", "³")
            if token.text in ("for", "in") and follows_value and self.tokens[place - 1].kind == before.kind:
                self.tokens[place] = token._replace(kind="sign")
        self.token_at: list[_Token] = []  # by column of the code that `ast` reads

    def fail(self, cause: str, column: int) -> NoReturn:
        raise InputError(cause + point_at(self.text, column))

    def fail_at(self, cause: str, node: ast.expr) -> NoReturn:
        self.fail(cause, self.token_at[node.col_offset].column)

    def read(self) -> Expr:
        if not self.tokens:
            raise InputError("the formula is empty")
        self.check_tokens()
        code = ""
        for token in self.tokens:
            piece = (_SIGNS.get(token.text, token.text) if token.kind == "sign" else "x") + " "
            code += piece
            self.token_at += [token] * len(piece)
        try:
            with warnings.catch_warnings(action="ignore"):
                return self.build(ast.parse(code, mode="eval").body)
        except SyntaxError as error:
            column = min((error.offset or len(code)) - 1, len(code) - 1)
            lacks_else = code.count("if ") > code.count("else ")
            cause = (
                "'x if test' needs 'else y'" if lacks_else else "a value or a sign is missing or misplaced"
            )
            self.fail(cause, self.token_at[column].column)
        except (RecursionError, MemoryError):
            raise InputError("the formula is nested too deep") from None

    def check_tokens(self) -> None:
        opened: list[_Token] = []
        for before, token in zip([_Token("sign", "", 0), *self.tokens], self.tokens, strict=False):
            if token.kind == "other":
                hint = _HINTS.get(token.text, "a formula holds numbers, names and arithmetic")
                self.fail(f"{token.text!r} has no meaning here: {hint}", token.column)
            ends_value = before.kind != "sign" or before.text in (")", "²", "³")
            starts_value = token.kind != "sign" or (token.text == "(" and before.kind != "word")
            if ends_value and starts_value:
                self.fail(f"a '*' is missing: write {before.text}*{token.text}", token.column)
            if token.text == "(":
                opened.append(token)
                if len(opened) > MAX_NESTING:
                    self.fail(f"brackets are nested more than {MAX_NESTING} deep", token.column)
            elif token.text == ")":
                if not opened:
                    self.fail("this bracket closes nothing", token.column)
                opened.pop()
        if opened:
            self.fail("this bracket is never closed", opened[-1].column)

    def build(self, node: ast.expr) -> Expr:
        match node:
            case ast.Name():
                return self.value(self.token_at[node.col_offset])
            case ast.Constant(value=int(exponent)):
                return constant(exponent)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self.sum(node)
            case ast.BinOp(left, ast.Mult() | ast.Div() | ast.Pow() as op, right):
                word = {ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}[type(op)]
                return Expr(word, (self.build(left), self.build(right)))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.build(operand)
            case ast.UnaryOp(op, operand):
                return apply("negative" if isinstance(op, ast.USub) else "logical_not", self.build(operand))
            case ast.BoolOp(op, values):
                word = "logical_and" if isinstance(op, ast.And) else "logical_or"
                return pairwise(lambda x, y: Expr(word, (x, y)), [self.build(value) for value in values])
            case ast.Compare(left, ops, others) if not any(isinstance(op, ast.In | ast.NotIn) for op in ops):
                sides = [self.build(side) for side in (left, *others)]
                tests = list(map(_comparison, ops, sides, sides[1:]))
                return pairwise(lambda x, y: Expr("logical_and", (x, y)), tests)
            case ast.IfExp(test, body, orelse):
                return Expr("where", (self.build(test), self.build(body), self.build(orelse)))
            case ast.Call(ast.Name() as function, [ast.GeneratorExp(body, loops)], []):
                return self.sum_over(function, self.build(body), loops)
            case ast.Call(ast.Name() as function, args, []):
                return self.call(function, [self.build(arg) for arg in args])
            case ast.Tuple(elts=[_, *_]):
                self.fail_at("a comma stands outside a function: write decimals with a point", node)
        self.fail_at("a value or a sign is missing or misplaced", node)

    def value(self, token: _Token) -> Expr:
        if token.kind == "word":
            word, subscripts = split(token.text)
            if subscripts:
                return Expr("subscripted", (name(word),), subscripts)
            return RESERVED.get(token.text) or name(token.text)
        digits = token.text.replace("−", "-").replace("_", "")
        return constant(float(digits.rstrip("%")) / (100 if digits.endswith("%") else 1))

    def sum(self, node: ast.expr) -> Expr:
        steps = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            steps.append(("add" if isinstance(node.op, ast.Add) else "subtract", self.build(node.right)))
            node = node.left
        first = self.build(node)
        if len(steps) > 16:
            return total([first, *(term if op == "add" else -term for op, term in steps[::-1])])
        return reduce(lambda left, step: Expr(step[0], (left, step[1])), steps[::-1], first)

    def sum_over(self, function: ast.Name, body: Expr, loops: list[ast.comprehension]) -> Expr:
        names = [(loop.target, loop.iter) for loop in loops]
        is_plain = all(isinstance(part, ast.Name) for pair in names for part in pair)
        if self.token_at[function.col_offset].text != "sum" or not is_plain:
            self.fail_at("write sum(formula for index in stratum)", function)
        for test in (test for loop in loops for test in loop.ifs):
            body = Expr("where", (self.build(test), body, ZERO))
        texts = tuple(tuple(self.token_at[part.col_offset].text for part in pair) for pair in names)
        return Expr("written sum", (body,), texts)

    def call(self, function: ast.Name, args: list[Expr]) -> Expr:
        word = self.token_at[function.col_offset].text
        if word in _UNARY and len(args) == 1:
            return Expr(word, tuple(args))
        if word in ("min", "max") and len(args) >= 2:
            return pairwise(lambda x, y: Expr(f"{word}imum", (x, y)), args)
        if word == "mod" and len(args) == 2:
            return args[0] - args[1] * Expr("floor", (args[0] / args[1],))
        if word == "lag" and len(args) == 2:
            return Expr("lag", tuple(args))
        if word == "integral" and len(args) == 2 and args[0].op == "name":
            return Expr("integral", (args[1],), args[0].data)
        if word == "integral" and len(args) == 2 and args[0].op == "subscripted":
            return Expr("integral", (args[1], args[0]), args[0].args[0].data)
        if word == "sum" and len(args) == 1:
            return Expr("written sum", tuple(args), ())
        if word not in _FUNCTIONS:
            nearest = "Did you mean 'log'?" if word == "ln" else suggestion(word, _FUNCTIONS)
            self.fail_at(
                f"'{word}' is not a function. For a product, write {word}*(...). {nearest}", function
            )
        forms = {
            "lag": "formula, delay",
            "integral": "compartment, weight",
            **dict.fromkeys(("min", "max", "mod"), "x, y"),
        }
        self.fail_at(f"write {word}({forms.get(word, 'x')})", function)


def _comparison(op: ast.cmpop, left: Expr, right: Expr) -> Expr:
    if isinstance(op, ast.Gt | ast.GtE):
        left, right = right, left
    words = {ast.Lt: "less", ast.Gt: "less", ast.Eq: "equal", ast.NotEq: "not_equal"}
    return Expr(words.get(type(op), "less_equal"), (left, right))
