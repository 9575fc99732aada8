"""Linear limits on the inputs, such as "front + 2*back <= 20". Text is parsed, never evaluated."""

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qfgp._base.errors import InputError, suggestion
from qfgp._spaces.inputs import Input

TOLERANCE = 1e-9  # of the sizes of a limit's terms: what rounding may break it by
_EXAMPLE = "such as 'a + 2*b <= 20'"


@dataclass(frozen=True, eq=False)
class Limits:
    """Rows `weights @ x <= bound`, or `==` where `equal`. `sources` is each row's own text."""

    texts: tuple[str, ...]
    sources: tuple[str, ...]
    weights: np.ndarray  # (r, d)
    bounds: np.ndarray  # (r,)
    equal: np.ndarray  # (r,)

    def __len__(self) -> int:
        return len(self.bounds)

    def take(self, rows: Sequence[int]) -> "Limits":
        sources, index = tuple(self.sources[i] for i in rows), list(rows)
        texts = tuple(dict.fromkeys(sources))
        return Limits(texts, sources, self.weights[index], self.bounds[index], self.equal[index])

    def broken(self, X: Tensor) -> Tensor:
        """(m, r) which rows each point breaks."""
        weights, bounds = X.new_tensor(self.weights), X.new_tensor(self.bounds)
        excess = X @ weights.T - bounds
        excess = torch.where(X.new_tensor(self.equal) > 0, excess.abs(), excess)
        # Whole numbers are exact however large, so the allowance never reaches a whole step.
        slack = TOLERANCE * (X.abs() @ weights.abs().T + bounds.abs())
        return excess > slack.minimum(1e-3 * weights.abs().amax(1) + slack * 1e-6)

    def allows(self, X: Tensor) -> Tensor:
        """(m,) which points meet every limit."""
        return ~self.broken(X).any(1)

    def canonical(self) -> list[list[float]]:
        """The rows, whatever their order and however they were written."""
        rows = np.column_stack([self.weights, self.bounds])
        lead = np.take_along_axis(rows, (rows != 0).argmax(1)[:, None], 1)
        rows = rows / np.where(self.equal[:, None], lead, abs(lead))
        table = np.column_stack([rows, self.equal]).tolist()
        return sorted([float(f"{number:.12g}") + 0.0 for number in row] for row in table)


def parse_limits(texts: Any, inputs: Sequence[Input]) -> Limits:
    """Read `subject_to`: None, one limit, or a list of them."""
    if texts is None or isinstance(texts, str):
        texts = [] if texts is None else [texts]
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise InputError(
            f"subject_to is {texts!r:.60}; expected a list of linear limits as text, {_EXAMPLE}. "
            "A function goes in where=."
        )
    rows = [(text, *row) for text in texts for row in _Parser(text, inputs).rows()]
    table = np.array([row[1] for row in rows]).reshape(len(rows), len(inputs) + 1)
    equal = np.array([row[2] for row in rows], dtype=bool)
    return Limits(tuple(texts), tuple(row[0] for row in rows), table[:, :-1], -table[:, -1], equal)


class _Parser:
    """Each side of a limit becomes a vector: the inputs' weights, then a constant."""

    def __init__(self, text: str, inputs: Sequence[Input]) -> None:
        self.text, self.inputs = text, inputs
        self.names: dict[str, str] = {}  # what stands for each name in the parsed text

    def fault(self, what: str, remedy: str) -> InputError:
        return InputError(f"The limit {self.text!r:.200} {what}. {remedy}")

    def rows(self) -> list[tuple[np.ndarray, bool]]:
        def hide(match: re.Match[str]) -> str:
            self.names[key := f"_{len(self.names)}"] = match[1] or match[2]
            return f" {key} "

        source = self.text.replace("≤", "<=").replace("≥", ">=").replace("−", "-")
        source = re.sub(r"`([^`]+)`|(?<![\w.])([^\W\d]\w*)", hide, " ".join(source.split()))
        try:
            tree = ast.parse(source.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            remedy = (
                f"Write it with <=, >= or ==, {_EXAMPLE}, with * for every product and "
                "`backticks` round a name that has spaces or signs."
            )
            raise self.fault("cannot be read", remedy) from None
        if not isinstance(tree, ast.Compare):
            raise self.fault("is not one comparison", f"Use <=, >= or ==, {_EXAMPLE}.")
        sides = [self.sum(side) for side in (tree.left, *tree.comparators)]
        rows = []
        for operator, (left, right) in zip(tree.ops, pairwise(sides), strict=True):
            if not isinstance(operator, ast.LtE | ast.GtE | ast.Eq):
                remedy = "Use <=, >= or ==; for whole numbers, 'a < b' is 'a <= b - 1'."
                raise self.fault("has another comparison than <=, >= and ==", remedy)
            row = right - left if isinstance(operator, ast.GtE) else left - right
            if not np.isfinite(row).all():
                raise self.fault("holds an infinite number", "Use finite ones, or leave it out.")
            if not row[:-1].any():
                raise self.fault("depends on no input", "Correct it, or leave it out.")
            rows.append((row, isinstance(operator, ast.Eq)))
        return rows

    def sum(self, node: ast.expr) -> np.ndarray:
        total = np.zeros(len(self.inputs) + 1)
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            total += self.sum(node.right) * (1 if isinstance(node.op, ast.Add) else -1)
            node = node.left
        with np.errstate(all="ignore"):
            return total + self.term(node)

    def term(self, node: ast.expr) -> np.ndarray:
        vector = np.zeros(len(self.inputs) + 1)
        match node:
            case ast.Constant(value=int() | float() as number):
                vector[-1] = number if abs(number) < 1e308 else math.inf
                return vector
            case ast.Name(id=key):
                vector[self.column(self.names.get(key, key))] = 1
                return vector
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return self.sum(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                left, right = self.sum(node.left), self.sum(node.right)
                if not right[:-1].any():
                    return left * right[-1] if isinstance(node.op, ast.Mult) else left / right[-1]
                if isinstance(node.op, ast.Mult) and not left[:-1].any():
                    return right * left[-1]
        raise self.fault(
            "is not linear",
            f"Use only sums of inputs times numbers, {_EXAMPLE}; give any other test as where=.",
        )

    def column(self, name: str) -> int:
        names = [one.name for one in self.inputs]
        if name not in names:
            other = " A limit on an output is a qfgp.Constraint."
            remedy = f"Use {', '.join(names)}.{suggestion(name, names) or other}"
            raise self.fault(f"names {name!r}, which is no input that can be chosen", remedy)
        one = self.inputs[names.index(name)]
        if one.labels and not isinstance(one.labels[0], bool):
            remedy = "A category has no size: give that test as where=."
            raise self.fault(f"names {name!r}, a category", remedy)
        return names.index(name)
