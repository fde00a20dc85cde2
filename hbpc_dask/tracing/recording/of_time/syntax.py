"""Cutting a function's source into steps, each of which can be run on symbols or be deferred.

``daily.iloc[int(t)]`` becomes ``look_up(traced, plain, holder, key)``. Both `traced` and `plain` are ``lambda a, b:
a[b]``: the first as rewrite.py would leave it, and the second as it was written.
"""

from __future__ import annotations

import ast
import copy
import re
from collections.abc import Callable, Iterable
from typing import Any

from hbpc_dask.tracing.recording.source.rewrite import (
    BOUND_TO_THEIR_PLACE,
    COMPREHENSIONS,
    HOOKS,
    NEED_THE_FRAME,
    Rewriter,
    hook,
    in_scope,
    leaves,
)

_LAZY = (ast.Lambda, ast.GeneratorExp)
_NOT_DEFERRED = (*BOUND_TO_THEIR_PLACE, ast.FunctionDef, ast.ClassDef, ast.Global, ast.Nonlocal)
_OPERATORS = {ast.Mult: "mul", ast.Div: "truediv", ast.MatMult: "matmul", ast.BitAnd: "and", ast.BitOr: "or"}
_OPERATORS |= {ast.BitXor: "xor"}
"""Their names in the module `operator`, where those differ from the syntax tree's."""
_STATEMENT = """
def {name}_plain({parameters}):
    [{copied}] = map(HOOKS.copy, [{copied}])
    return [{results}]
with ({name} := HOOKS.LoopOrTry({name}_plain, {count}, {has_try})):
    pass
if {name}.has_failed:
    [{results}] = {name}.results
"""


def _names(nodes: Iterable[ast.AST], context: type) -> set[str]:
    return {x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, context)}


def _free_names(node: ast.AST) -> set[str]:
    """Those that a lambda or a comprehension takes from outside."""
    own = _names(ast.walk(node), ast.Store) | {x.arg for x in ast.walk(node) if isinstance(x, ast.arg)}
    return _names(ast.walk(node), ast.Load) - own


def _is_bound(node: ast.AST) -> bool:
    """Whether it cannot be moved into a function."""
    return any(isinstance(x, _NOT_DEFERRED) or getattr(x, "id", "") in NEED_THE_FRAME for x in ast.walk(node))


def _root(node: ast.expr) -> ast.expr:
    """What a store into this node changes, or a call of it."""
    if isinstance(node, ast.Attribute) and node.attr in ("append", "extend", "update", "add"):
        return node.value
    return _root(node.value) if isinstance(node, ast.Subscript) else node


class _Operands:
    """Takes the operands out of an expression, and leaves the names of parameters in their places."""

    def __init__(self) -> None:
        self.by_name: dict[str, ast.expr] = {}

    def whole(self, node: ast.expr) -> ast.expr:
        self.by_name[name := f"_hbpc_{len(self.by_name)}"] = node
        return ast.copy_location(ast.Name(name, ast.Load()), node)

    def named_in(self, node: ast.expr) -> ast.expr:
        self.by_name |= {x: ast.copy_location(ast.Name(x, ast.Load()), node) for x in sorted(_free_names(node))}
        return node

    def __call__(self, node: Any) -> Any:
        """What is written out stays, since a literal exponent is compiled as such."""
        if isinstance(node, _LAZY):
            return self.named_in(node)
        if node is None or not _names(ast.walk(node), ast.Load):
            return node
        if isinstance(node, ast.Starred | ast.keyword | ast.FormattedValue):
            node.value = self(node.value)
            if isinstance(node, ast.FormattedValue) and node.format_spec:
                self.named_in(node.format_spec)
        elif isinstance(node, ast.Slice):
            node.lower, node.upper, node.step = map(self, (node.lower, node.upper, node.step))
        elif isinstance(node, ast.Tuple):
            node.elts = list(map(self, node.elts))
        else:
            return self.whole(node)
        return node


class StepRewriter(Rewriter):
    def __init__(self) -> None:
        super().__init__(watches_arrays=True)
        self._parameters: set[str] = set()

    def _step(self, name: str, node: Any, operands: _Operands, visit: Callable[[Any], Any], *first: ast.expr) -> Any:
        """`node` has been cut from its `operands`, and `visit` rewrites it for symbols."""
        if not operands.by_name:
            return visit(node)
        parameters = ast.arguments([], [ast.arg(x) for x in operands.by_name], None, [], [], None, [])
        plain = ast.copy_location(ast.Lambda(parameters, copy.deepcopy(node)), node)
        traced = ast.copy_location(ast.Lambda(parameters, visit(node)), node)
        arguments = [ast.copy_location(x, node) for x in first]
        return hook(name, *arguments, traced, plain, *map(self.visit, operands.by_name.values()))

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        before, self._parameters = self._parameters, {x.arg for x in ast.walk(node.args) if isinstance(x, ast.arg)}
        result = super().visit_FunctionDef(node)
        self._parameters = before
        return result

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if _is_bound(node):
            return super().visit_Call(node)
        operands, method = _Operands(), None
        if isinstance(callee := node.func, ast.Attribute):
            method, callee.value = callee.attr, operands.whole(callee.value)
            vars(callee)["is_method"] = True
        else:
            node.func = operands.whole(callee)
        node.args, node.keywords = list(map(operands, node.args)), list(map(operands, node.keywords))
        for text in (x.value for x in node.args if method in ("query", "eval") and isinstance(x, ast.Constant)):
            for name in re.findall(r"@(\w+)", str(text)):  # pandas looks these up in its caller's frame.
                operands.named_in(ast.copy_location(ast.Name(name, ast.Load()), node))
        return self._step("call", node, operands, super().visit_Call, ast.Constant(method))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if not isinstance(node.ctx, ast.Load) or _is_bound(node) or hasattr(node, "is_method"):
            return super().visit_Attribute(node)
        node.value = (operands := _Operands()).whole(node.value)
        return self._step("look_up", node, operands, super().visit_Attribute)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        if not isinstance(node.ctx, ast.Load):
            self.generic_visit(node)
            node.value = hook("Items", node.value)
            return node
        if _is_bound(node):
            return super().visit_Subscript(node)
        node.value = (operands := _Operands()).whole(node.value)
        node.slice = operands(node.slice)
        return self._step("look_up", node, operands, super().visit_Subscript)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if _is_bound(node):
            return self.generic_visit(node)
        is_text = isinstance(getattr(node.left, "value", None), str) and isinstance(node.op, ast.Mod)
        node.left, node.right = map(operands := _Operands(), (node.left, node.right))
        return self._step("text" if is_text else "operation", node, operands, self.generic_visit)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if _is_bound(node) or isinstance(node.op, ast.Not):
            return super().visit_UnaryOp(node)
        node.operand = (operands := _Operands())(node.operand)
        return self._step("operation", node, operands, self.generic_visit)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if _is_bound(node):
            return super().visit_Compare(node)
        inner = node.comparators[:-1]
        if inner and all(isinstance(x, ast.Name) for x in inner):  # Each threshold is then found by itself.
            sides = zip([node.left, *map(copy.copy, inner)], node.ops, node.comparators, strict=True)
            pairs: list[ast.expr] = [ast.copy_location(ast.Compare(a, [op], [b]), node) for a, op, b in sides]
            return self.visit(ast.copy_location(ast.BoolOp(ast.And(), pairs), node))
        node.left, *node.comparators = map(operands := _Operands(), (node.left, *node.comparators))
        is_test = any(isinstance(x, ast.In | ast.NotIn | ast.Is | ast.IsNot) for x in node.ops)
        return self._step("membership" if is_test else "operation", node, operands, super().visit_Compare)

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.AST:
        if _is_bound(node) or hasattr(node, "is_format"):
            return self.generic_visit(node)
        for part in node.values:
            vars(getattr(part, "format_spec", None) or part)["is_format"] = True
        node.values = list(map(operands := _Operands(), node.values))
        return self._step("text", node, operands, self.generic_visit)

    def visit_ListComp(self, node: ast.expr) -> ast.AST:
        if _is_bound(node):
            return self.generic_visit(node)
        (operands := _Operands()).named_in(node)
        return self._step("loop", node, operands, self.generic_visit)

    visit_SetComp = visit_DictComp = visit_ListComp

    def visit_AugAssign(self, node: ast.AugAssign) -> Any:
        self.generic_visit(node)
        if not isinstance(node.target, ast.Name):
            node.value = hook("numbers", node.value)
            return node
        name = ast.copy_location(ast.Constant(_OPERATORS.get(type(node.op), type(node.op).__name__.lower())), node)
        value = hook("updated", name, hook("current", ast.copy_location(ast.Name(node.target.id, ast.Load()), node)))
        vars(value)["args"].append(node.value)
        return ast.copy_location(ast.Assign([node.target], value), node)

    def visit_Expr(self, node: ast.Expr) -> Any:
        is_call, result = isinstance(node.value, ast.Call), super().visit_Expr(node)
        if is_call:
            node.value = hook("dropped", node.value)
        return result

    def visit_For(self, node: ast.For | ast.While) -> Any:
        plain, names = copy.deepcopy(node), self._variables([node])
        is_open = leaves(node.orelse, ast.Break | ast.Continue)
        traced = super().visit_For(node)
        traced = traced if isinstance(traced, list) else self._statement_region([traced], None if is_open else names)
        return traced if is_open else self._deferrable(plain, traced)

    visit_While = visit_For

    def visit_Try(self, node: ast.Try) -> Any:
        plain, traced = copy.deepcopy(node), [self.generic_visit(node)]
        return traced if leaves([plain], ast.Break | ast.Continue) else self._deferrable(plain, traced)

    def _deferrable(self, plain: ast.stmt, traced: list[Any]) -> list[Any]:
        """As a function, the statement gets copies of the arrays and lists that it changes, and returns them."""
        nodes = list(in_scope([plain], (ast.Lambda, *COMPREHENSIONS)))
        stores = [x for x in nodes if isinstance(x, ast.Subscript | ast.Attribute) and not isinstance(x.ctx, ast.Load)]
        calls = [x.value.func for x in nodes if isinstance(x, ast.Expr) and isinstance(x.value, ast.Call)]
        changed = [_root(x) for x in stores + calls]
        copied, has_try = _names(changed, ast.Load), any(isinstance(x, ast.Try) for x in nodes)
        is_own = all(isinstance(x, ast.Name) for x in changed) and copied <= self._locals - self._parameters
        results = sorted(copied | _names(nodes, ast.Store))
        if _is_bound(plain) or not is_own or (copied and has_try) or not self._outer_names.isdisjoint(results):
            return traced
        copied |= _names((x.target for x in nodes if isinstance(x, ast.AugAssign)), ast.Store)
        self._regions += 1
        text = _STATEMENT.replace("HOOKS", repr(HOOKS)).format(
            name=f"_hbpc_step_{self._regions}",
            parameters=", ".join(sorted(_free_names(plain).union(results))),
            copied=", ".join(sorted(copied)),
            results=", ".join(results),
            count=len(results),
            has_try=has_try,
        )
        statements: list[Any] = ast.parse(text).body
        for statement in statements:
            for node in ast.walk(statement):
                ast.copy_location(node, plain)
        statements[0].body.insert(1, plain)
        statements[1].body = traced
        return statements
