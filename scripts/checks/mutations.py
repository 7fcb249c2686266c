"""One-line faults, made in a file's syntax tree."""

import ast
import copy
import hashlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

OPERATORS: dict[type, type] = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.Div,
    ast.Div: ast.Mult,
    ast.Pow: ast.Mult,
    ast.Lt: ast.GtE,
    ast.LtE: ast.Gt,
    ast.Gt: ast.LtE,
    ast.GtE: ast.Lt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
}
PAIRS = [
    ("min", "max"),
    ("amin", "amax"),
    ("argmin", "argmax"),
    ("minimum", "maximum"),
    ("clamp_min", "clamp_max"),
    ("clamp_min_", "clamp_max_"),
    ("least", "greatest"),
    ("add", "sub"),
    ("add_", "sub_"),
    ("mul", "div"),
    ("mul_", "div_"),
]
OPPOSITES = dict(PAIRS) | {second: first for first, second in PAIRS}
MESSAGES = (ast.Raise, ast.Assert, ast.JoinedStr)
UNCHANGED_FIELDS = ("annotation", "returns", "decorator_list", "bases")


class Mutant(NamedTuple):
    """`name` and `statement` depend on the code's text and not on its line, so they outlast other edits."""

    name: str
    path: str
    statement: str
    node: Any
    replacement: str

    def source(self) -> str:
        lines = Path(self.path).read_bytes().splitlines(keepends=True)
        start = sum(map(len, lines[: self.node.lineno - 1])) + self.node.col_offset
        end = sum(map(len, lines[: self.node.end_lineno - 1])) + self.node.end_col_offset
        text = b"".join(lines)
        replacement = self.replacement if isinstance(self.node, ast.stmt) else f"({self.replacement})"
        return text[:start].decode() + replacement + text[end:].decode()

    def __str__(self) -> str:
        return f"{self.name} line {self.node.lineno}: {ast.unparse(self.node)}  ->  {self.replacement}"


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def statement_key(path: str, scope: str, statement: ast.stmt) -> str:
    return f"{path}:{scope}:{digest(ast.unparse(statement).splitlines()[0])}"


def _changed(node: ast.AST, **fields: object) -> ast.AST:
    other = copy.copy(node)
    vars(other).update(fields)
    return other


def _replacements(node: ast.AST) -> Iterator[ast.AST]:
    if isinstance(node, ast.BinOp | ast.AugAssign) and type(node.op) in OPERATORS:
        yield _changed(node, op=OPERATORS[type(node.op)]())
        if isinstance(node, ast.AugAssign):
            yield ast.Pass()
        else:
            constant_factor = isinstance(node.op, ast.Mult) and isinstance(node.left, ast.Constant)
            yield node.right if constant_factor else node.left
    elif isinstance(node, ast.Compare):
        for place, operator in enumerate(node.ops):
            if type(operator) in OPERATORS:
                opposite = OPERATORS[type(operator)]()
                yield _changed(node, ops=[*node.ops[:place], opposite, *node.ops[place + 1 :]])
    elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        yield node.operand
    elif isinstance(node, ast.Constant) and type(node.value) in (int, float):
        value: Any = node.value
        yield ast.Constant(value + 1 if isinstance(value, int) or value == 0 else 2 * value)
    elif isinstance(node, ast.Call):
        function = node.func
        if isinstance(function, ast.Name) and function.id in OPPOSITES:
            yield _changed(node, func=ast.Name(OPPOSITES[function.id]))
        if isinstance(function, ast.Attribute) and function.attr in OPPOSITES:
            yield _changed(node, func=_changed(function, attr=OPPOSITES[function.attr]))
        for dropped in node.keywords:
            yield _changed(node, keywords=[keyword for keyword in node.keywords if keyword is not dropped])


def _nodes(node: ast.AST, scope: str, statement: Any) -> Iterator[tuple[ast.AST, str, ast.stmt]]:
    """Each node that may change, with the function or class and the statement that it stands in."""
    if isinstance(node, MESSAGES) or (isinstance(node, ast.Call) and ast.unparse(node.func).endswith("warn")):
        return
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        scope = f"{scope}.{node.name}".lstrip(".")
    statement = node if isinstance(node, ast.stmt) else statement
    yield node, scope, statement
    for field, value in ast.iter_fields(node):
        for child in value if isinstance(value, list) else [value]:
            if isinstance(child, ast.AST) and field not in UNCHANGED_FIELDS:
                yield from _nodes(child, scope, statement)


def mutants_of(path: str) -> Iterator[Mutant]:
    seen: Counter[str] = Counter()
    for node, scope, statement in _nodes(ast.parse(Path(path).read_text()), "", None):
        for replacement in map(ast.unparse, _replacements(node)):
            key = statement_key(path, scope, statement)
            change = f"{key} {ast.unparse(node)} {replacement}"
            seen[change] += 1
            name = f"{path.removeprefix('drotorch/')}:{scope}:{digest(f'{change} {seen[change]}')}"
            yield Mutant(name, path, key, node, replacement)


def edited(path: str, old: str, new: str) -> Mutant:
    """A chosen mutant, which replaces the first expression or statement that reads `old`."""
    wanted = ast.unparse(ast.parse(old))
    for node, scope, statement in _nodes(ast.parse(Path(path).read_text()), "", None):
        if isinstance(node, ast.expr | ast.stmt) and ast.unparse(node) == wanted:
            return Mutant(f"{path}:{scope}", path, statement_key(path, scope, statement), node, new)
    raise SystemExit(f"{path} has no {old!r}")


def with_probes(path: str) -> ast.Module:
    """The file's tree, in which each statement of a function first calls `_reached_` with its key."""
    tree = ast.parse(Path(path).read_text())
    nodes = list(_nodes(tree, "", None))
    keys = {node: statement_key(path, scope, node) for node, scope, _ in nodes if isinstance(node, ast.stmt)}
    for node, _, _ in nodes:
        for field in ("body", "orelse", "finalbody"):
            body = getattr(node, field, None)
            if isinstance(body, list) and not isinstance(node, ast.Module | ast.ClassDef):
                probed = []
                for statement in body:
                    is_docstring = isinstance(statement, ast.Expr) and isinstance(
                        statement.value, ast.Constant
                    )
                    if statement in keys and not is_docstring:
                        probed += ast.parse(f"_reached_({keys[statement]!r})").body
                    probed.append(statement)
                setattr(node, field, probed)
    return tree
