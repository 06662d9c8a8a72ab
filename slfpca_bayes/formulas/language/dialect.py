"""R's way of writing a formula, put into the one dialect that is checked and evaluated."""

import ast
import re
from typing import NamedTuple

_TEXT = re.compile(r"""'[^']*'|"[^"]*\"""")
_LOGICAL = {"TRUE": True, "T": True, "FALSE": False, "F": False}


class Parts(NamedTuple):
    left: str | None
    fixed: str
    random: list[tuple[str, str]]  # what stands either side of each bar
    has_carets: bool  # a power inside a call was written as in R
    has_nesting: bool  # the fixed terms have an a/b


def masked(code: str) -> str:
    """``code`` with its text literals blanked, so that a sign in one is not taken for syntax."""
    return _TEXT.sub(lambda match: " " * len(match[0]), code)


def _in_calls(code: str) -> list[bool]:
    """For each character, whether it stands in a call, where signs are arithmetic."""
    bare = masked(code)
    opened: list[bool] = []
    found = []
    for k, sign in enumerate(bare):
        if sign in "({":
            opened.append(sign == "{" or bool(re.search(r"\w\s*$", bare[:k])))
        found.append(any(opened))
        if sign in ")}":
            del opened[-1:]
    return found


def _random_spans(code: str) -> list[tuple[int, int]]:
    """Where each summand in parentheses that has a bar starts and ends."""
    bare = masked(code)
    depth = start = 0
    spans = []
    for k, sign in enumerate(bare):
        if sign == "(" and not depth:
            start = k
        depth += (sign == "(") - (sign == ")")
        if sign == ")" and not depth and "|" in bare[start:k]:
            before = bare[:start].rstrip()[-1:]
            after = bare[k + 1 :].lstrip()[:1]
            if before in ("", "+") and after in ("", "+", "-"):
                spans.append((start, k + 1))
    return spans


def split(code: str) -> Parts:
    """A formula's parts. Any bar or tilde that is left in one is out of place."""
    code = re.sub(r"\bas\.factor\(", "factor(", code)
    tilde = masked(code).find("~")
    left = code[: max(tilde, 0)].strip()
    code = code[tilde + 1 :]
    signs = zip(code, masked(code), _in_calls(code), strict=True)
    right = "".join("**" if inside and bare == "^" else sign for sign, bare, inside in signs)
    fixed = right
    random: list[tuple[str, str]] = []
    for start, end in reversed(_random_spans(right)):
        inner = right[start + 1 : end - 1]
        bar = masked(inner).index("|")
        random.insert(0, (inner[:bar], inner[bar + 1 :].removeprefix("|")))
        fixed = fixed[:start] + "1" + fixed[end:]
    outside = [sign for sign, inside in zip(masked(fixed), _in_calls(fixed), strict=True) if not inside]
    return Parts(left or None, fixed, random, right != code, "/" in outside)


class _Options(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Constant(_LOGICAL[node.id]) if node.id in _LOGICAL else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        is_vector = ast.unparse(node.func) == "c" and not node.keywords
        return ast.List([self.visit(part) for part in node.args]) if is_vector else node


class Plain(ast.NodeTransformer):
    """Gives each thing that can be written in several ways one tree."""

    def visit_Call(self, node: ast.Call) -> ast.expr:
        node.args = [*map(self.visit, node.args[:1]), *map(_Options().visit, node.args[1:])]
        node.keywords = [_Options().visit(keyword) for keyword in node.keywords]
        match node:
            case ast.Call(func=ast.Name("factor")):
                node.func = ast.Name("C")
            case ast.Call(ast.Name("within"), [_, ast.Constant("subject")]):
                del node.args[1]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """within(x) - within(x, "visit") is within() of the visit's mean, which shows it to be a visit's."""
        self.generic_visit(node)
        match node:
            case ast.BinOp(
                ast.Call(ast.Name("within"), [x], []) as outer,
                ast.Sub(),
                ast.Call(ast.Name("within"), [same, ast.Constant("visit")], []) as inner,
            ) if ast.dump(x) == ast.dump(same):
                return ast.Call(outer.func, [ast.BinOp(x, ast.Sub(), inner)], [])
        return node
