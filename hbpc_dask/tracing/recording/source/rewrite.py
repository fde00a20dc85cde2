"""Rewriting a function's source, so that the tracer hears of its calls, its stores and its branches.

The new code has the old one's file and lines, and computes the same. It is only ever run on symbols.
"""

from __future__ import annotations
import __future__

import ast
import copy
import functools
import linecache
import types
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

HOOKS = "the hooks of hbpc-dask"
"""A constant that stands for them until the code is compiled, so that they need no name among the user's."""

_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Lambda)
COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
BOUND_TO_THEIR_PLACE: tuple[type, ...] = (ast.Yield, ast.YieldFrom, ast.Await, ast.NamedExpr, ast.Return, ast.Delete)
BOUND_TO_THEIR_PLACE += (ast.Import, ast.ImportFrom)
_NOT_REPEATED = (ast.FunctionDef, ast.ClassDef, ast.Try, ast.Match, ast.Global, ast.Nonlocal)
NEED_THE_FRAME = ("super", "locals", "vars", "eval", "exec")
_JOINED_BY_INDEX = ("r_", "c_")
_STATEMENT = """
{region} = HOOKS.Statement({names!r}, {read!r})
while {region}.again(HOOKS.locals()):
    with {region}:
        if {region}.paths:
            [{variables}] = {region}.before
if {region}.is_merged:
    [{variables}] = {region}.result
"""


def rewritten(code: types.CodeType, names: dict[str, Any], hooks: Any, rewriter: Rewriter) -> types.CodeType | None:
    """None unless the source is at hand, and is what `code` was compiled from."""
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            for node, imports in _candidates(code, "".join(linecache.getlines(code.co_filename, names))):
                if _shape(_compiled(code, node, imports)) == _shape(code):
                    new = rewriter.visit(copy.deepcopy(node))
                    return _with_hooks(_compiled(code, new, imports), hooks)
    except (SyntaxError, ValueError, RecursionError):  # Such as blocks nested too deeply.
        pass
    return None


@functools.lru_cache(maxsize=8)
def _parsed(source: str) -> tuple[dict[int, list[Any]], list[ast.stmt]]:
    """The functions by their first line, and an import of each name that the module imports."""
    tree, functions = ast.parse(source), dict[int, list[Any]]()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            functions.setdefault(min(x.lineno for x in (node, *getattr(node, "decorator_list", ()))), []).append(node)
    aliases = [x for x in in_scope(tree.body) if isinstance(x, ast.alias) and x.name != "*"]
    return functions, ast.parse("\n".join(f"import {x.asname or x.name}" for x in aliases)).body


def _candidates(code: types.CodeType, source: str) -> Iterator[tuple[Any, list[ast.stmt]]]:
    """Python compiles a call on an imported name otherwise, but a notebook compiles each statement by itself."""
    functions, imports = _parsed(source)
    for node in functions.get(code.co_firstlineno, ()):
        if getattr(node, "name", "<lambda>") == code.co_name:
            yield from ((node, imports), (node, []))


def _compiled(like: types.CodeType, node: Any, imports: list[ast.stmt]) -> types.CodeType:
    """The function's code, with the free variables and the private names that it has where it stands."""
    node, scopes = copy.copy(node), like.co_qualname.split(".")
    node.args = copy.copy(node.args)
    node.args.defaults, node.args.kw_defaults = [], [None] * len(node.args.kwonlyargs)
    if isinstance(node, ast.FunctionDef):
        node.name, node.decorator_list = "_hbpc_function", []
    classes = [a for a, b in zip(scopes, scopes[1:], strict=False) if "<locals>" not in (a, b) and a.isidentifier()]  # noqa: RUF007
    frame: Any = ast.parse(f"class {(classes or ['_'])[-1]}:\n def outer({', '.join(like.co_freevars)}): pass")
    frame.body[0].body[0].body = [node if isinstance(node, ast.stmt) else ast.Return(node)]
    frame.body[:0] = imports
    flags = like.co_flags & __future__.annotations.compiler_flag
    code = compile(ast.fix_missing_locations(frame), like.co_filename, "exec", flags, dont_inherit=True)
    for _ in range(3):
        code = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)][-1]
    return code.replace(co_name=like.co_name, co_qualname=like.co_qualname)


def _shape(code: types.CodeType) -> Any:
    constants = [_shape(x) if isinstance(x, types.CodeType) else (type(x), x) for x in code.co_consts]
    return code.co_code, code.co_names, code.co_varnames, code.co_freevars, constants


def _with_hooks(code: types.CodeType, hooks: Any) -> types.CodeType:
    """Every piece of the new code holds the hooks, which also tells it from other code."""
    constants = (_with_hooks(x, hooks) if isinstance(x, types.CodeType) else x for x in code.co_consts)
    return code.replace(co_consts=(*(hooks if type(x) is str and x == HOOKS else x for x in constants), hooks))


def is_rewritten(code: types.CodeType) -> bool:
    return bool(code.co_consts) and isinstance(code.co_consts[-1], types.ModuleType)


def in_scope(nodes: Iterable[ast.AST], others: tuple[type, ...] = _SCOPES) -> Iterator[ast.AST]:
    """These nodes and all within them, but not what is within `others`. A function's defaults lie outside it."""
    waiting = list(nodes)
    while waiting:
        yield (node := waiting.pop())
        if not isinstance(node, others):
            waiting.extend(ast.iter_child_nodes(node))
        elif isinstance(node, ast.FunctionDef | ast.Lambda):
            waiting.append(node.args)


def leaves(body: list[ast.stmt], kind: Any) -> bool:
    """Whether a `break` or `continue` belongs to a loop around these statements."""
    nodes = list(in_scope(body, (*_SCOPES, ast.For, ast.While)))
    tails = [node.orelse for node in nodes if isinstance(node, ast.For | ast.While)]
    return any(isinstance(node, kind) for node in nodes) or any(leaves(tail, kind) for tail in tails)


def hook(name: str, *args: ast.expr) -> ast.expr:
    return ast.copy_location(ast.Call(ast.Attribute(ast.Constant(HOOKS), name, ast.Load()), list(args), []), args[0])


class Rewriter(ast.NodeTransformer):
    def __init__(self, watches_arrays: bool) -> None:
        self._watches_arrays, self._regions = watches_arrays, 0
        self._outer_names: set[str] = set()
        self._locals: set[str] = set()

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        declared = (x.names for x in in_scope(node.body) if isinstance(x, ast.Global | ast.Nonlocal))
        stored = {x.id for x in in_scope(node.body) if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)}
        before = self._outer_names, self._locals
        self._outer_names, self._locals = set().union(*declared), stored
        self.generic_visit(node)
        self._outer_names, self._locals = before
        return node

    def visit_ClassDef(self, node: ast.AST) -> ast.AST:
        return node

    visit_match_case = visit_arg = visit_ClassDef

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Name) and node.func.id in NEED_THE_FRAME:
            return node
        self.generic_visit(node)
        node.func = hook("translate", node.func)
        for keyword in node.keywords:
            keyword.value = hook("writable", keyword.value) if keyword.arg == "out" else keyword.value
        return node

    def visit_Expr(self, node: ast.Expr) -> ast.AST:
        """The arguments of a message are not computed, since symbols make no text."""
        callee = copy.deepcopy(node.value.func) if isinstance(node.value, ast.Call) else None
        self.generic_visit(node)
        if callee is not None and all(isinstance(x, ast.Name | ast.Attribute | ast.Load) for x in ast.walk(callee)):
            is_message = hook("is_message", callee, ast.Constant((node.lineno, node.end_lineno)))  # type: ignore[arg-type]
            node.value = ast.copy_location(ast.IfExp(is_message, ast.Constant(None), node.value), node)
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return hook("current", node) if self._watches_arrays and isinstance(node.ctx, ast.Load) else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.ctx, ast.Load):
            node.value = hook("Attributes", node.value)
        return hook("current", node) if self._watches_arrays and isinstance(node.ctx, ast.Load) else node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.ctx, ast.Load):
            node.value = hook("items", node.value)
        elif self._watches_arrays or getattr(node.value, "attr", getattr(node.value, "id", "")) in _JOINED_BY_INDEX:
            node.value = hook("Indexed", node.value)
        return node

    def visit_AugAssign(self, node: ast.AugAssign) -> Any:
        self.generic_visit(node)
        if not isinstance(node.target, ast.Name):
            return node
        value = hook("writable", ast.copy_location(ast.Name(node.target.id, ast.Load()), node))
        return [ast.copy_location(ast.Assign([ast.Name(node.target.id, ast.Store())], value), node), node]

    def _expression_region(self, node: Any) -> ast.AST:
        parts = list(in_scope([node]))
        is_bound = any(isinstance(x, BOUND_TO_THEIR_PLACE) or getattr(x, "id", "") in NEED_THE_FRAME for x in parts)
        self.generic_visit(node)
        function = ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)
        return node if is_bound else hook("merged", ast.copy_location(function, node))

    visit_IfExp = visit_BoolOp = _expression_region

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return self._expression_region(node) if isinstance(node.op, ast.Not) else self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        other = node.comparators[0]
        if isinstance(node.ops[0], ast.Is | ast.IsNot) and type(getattr(other, "value", None)) is bool:
            self.generic_visit(node)
            node.left = hook("decided", node.left)
            return node
        return self._expression_region(node) if len(node.ops) > 1 else self.generic_visit(node)

    def visit_If(self, node: ast.If) -> Any:
        if leaves([node], ast.Break | ast.Continue):
            return self._branches(node)
        names = self._variables([node])
        return self._statement_region([self._branches(node)], names)

    def _branches(self, node: ast.If) -> ast.If:
        """An `elif` is no region of its own, since Python allows few blocks within each other."""
        tail = node.orelse.pop() if len(node.orelse) == 1 and isinstance(node.orelse[0], ast.If) else None
        self.generic_visit(node)
        node.orelse += [self._branches(tail)] if isinstance(tail, ast.If) else []
        return node

    def visit_For(self, node: ast.For | ast.While) -> Any:
        breaks, continues = leaves(node.body, ast.Break), leaves(node.body, ast.Continue)
        is_open = leaves(node.orelse, ast.Break | ast.Continue)
        names = self._variables([node] if breaks else node.body) if (breaks or continues) and not is_open else None
        self.generic_visit(node)
        if breaks:
            return self._statement_region([node], names)
        node.body = self._statement_region(node.body, names)
        return node

    visit_While = visit_For

    def _variables(self, body: list[Any]) -> tuple[str, ...] | None:
        """Those that the statements set; None if they cannot be run twice."""
        nodes = list(in_scope(body, (*_SCOPES, *COMPREHENSIONS)))
        targets = {x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)}
        # A comprehension's variables are its own, except that of a walrus.
        names = sorted(targets | {x.target.id for x in in_scope(body) if isinstance(x, ast.NamedExpr)})
        is_odd = any(name in self._outer_names or name.startswith("__") for name in names)
        return None if is_odd or any(isinstance(x, BOUND_TO_THEIR_PLACE + _NOT_REPEATED) for x in nodes) else (*names,)

    def _statement_region(self, body: list[Any], names: tuple[str, ...] | None) -> list[Any]:
        if names is None:
            return body
        self._regions += 1
        read = {node.id for statement in body for node in ast.walk(statement) if isinstance(node, ast.Name)}
        region, others = f"_hbpc_region_{self._regions}", tuple(sorted(read.difference(names)))
        text = _STATEMENT.format(region=region, names=names, read=others, variables=", ".join(names))
        statements: list[Any] = ast.parse(text.replace("HOOKS", repr(HOOKS))).body
        for statement in statements:
            for node in ast.walk(statement):
                ast.copy_location(node, body[0])
        statements[1].body[0].body += body
        return statements
