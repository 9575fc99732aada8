"""Derived outputs, such as `sum(beds > 120)`. The text is parsed, and never run as code."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from qfgp._base.errors import OutputError
from qfgp._draws import functions
from qfgp._draws.functions import OF_NUMBERS, OF_SERIES, Operand, elementwise
from qfgp._draws.paths import Paths, Values

NAMELESS = "output"  # what a formula calls an output that has no name
_EACH = "each"
_LONGEST, _DEEPEST = 2000, 100  # characters, and levels of nesting
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_PAIRWISE = {"max": np.maximum, "min": np.minimum}
_FUNCTIONS = (*OF_SERIES, _EACH, *OF_NUMBERS)
_Step = Callable[[Mapping[str, Values], bool], Operand]


class NoSuchOutput(LookupError):
    """The text is no formula, or this name in it is no output's."""


@dataclass(frozen=True, eq=False)
class Formula:
    """An output, or one that is derived from those in `reads`.

    Attributes:
        series: Those of them that stand inside a function of a series, or before brackets.
        each: Whether it stands for one entry of a list, over all runs. Its value is then that list.
    """

    text: str
    reads: tuple[str, ...]
    series: frozenset[str]
    each: bool
    _step: _Step

    def __call__(self, draws: Mapping[str, Values], strict: bool = False) -> Values:
        """Its value in each run. If `strict`, it may name no step beyond the longest run."""
        try:
            found = self._step(draws, strict)
        except OutputError as error:
            raise type(error)(f"{self.text!r} cannot be worked out: {error}.") from None
        assert not isinstance(found, float)
        return found


@lru_cache(maxsize=512)
def parse(text: str, names: tuple[str, ...]) -> Formula:
    """The formula over outputs with these names, which need not be identifiers."""
    if text in names:
        return Formula(text, (text,), frozenset(), False, lambda draws, _: draws[text])
    parser = _Parser(names)
    try:
        if len(text) > _LONGEST:
            raise SyntaxError
        tree = ast.parse(parser.marked(text.strip()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise NoSuchOutput(text) from None
    if isinstance(tree, ast.Name | ast.Constant | ast.Attribute):
        raise NoSuchOutput(text)
    each = isinstance(tree, ast.Call) and getattr(tree.func, "id", None) == _EACH
    try:
        step = parser.call(tree, 0, top=True) if isinstance(tree, ast.Call) else parser.any(tree, 0)
    except OutputError as error:
        raise OutputError(f"{text!r} is neither an output nor a formula: {error}.") from None
    if not parser.reads:
        raise NoSuchOutput(text)
    return Formula(text, tuple(dict.fromkeys(parser.reads)), frozenset(parser.series), each, step)


class _Parser:
    """Turns the few kinds of node that a formula may have into functions, and refuses the rest."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self._names = {name or NAMELESS: name for name in names}
        self._marks = {f"_output_{i}_": name for i, name in enumerate(self._names)}
        self.reads: list[str] = []
        self.series: set[str] = set()

    def marked(self, text: str) -> str:
        """The text with an identifier in place of each output's name, the longest names first."""
        marks = {name: mark for mark, name in self._marks.items()}
        usable = [k for k in marks if not re.fullmatch(r"[\W\d]*|and|or|not", k)]
        choices = "|".join(map(re.escape, sorted(usable, key=len, reverse=True))) or r"(?!)"
        pattern = rf"""'[^']*'|"[^"]*"|(?<![\w.])({choices})(?![\w.]|\s*\()"""
        return re.sub(pattern, lambda found: marks[found[1]] if found[1] else found[0], text)

    def any(self, node: ast.expr, depth: int) -> _Step:
        if depth > _DEEPEST:
            raise OutputError("it is nested too deeply")
        if isinstance(node, ast.Name):
            if node.id not in self._marks:
                raise NoSuchOutput(node.id)
            self.reads.append(name := self._names[self._marks[node.id]])
            return lambda draws, _: draws[name]
        if isinstance(node, ast.Constant):
            number = _number(node)
            return lambda *_: number
        if isinstance(node, ast.Call):
            return self.call(node, depth)
        if isinstance(node, ast.Subscript):
            return self._steps(node, depth)
        if isinstance(node, ast.UnaryOp):
            return self._joined(_operator(node.op), [node.operand], depth)
        if isinstance(node, ast.BinOp):
            return self._joined(_operator(node.op), [node.left, node.right], depth)
        if isinstance(node, ast.BoolOp):
            both = _operator(node.op)
            return self._joined(lambda *values: reduce(both, values), node.values, depth)
        if isinstance(node, ast.Compare):
            tests = [_operator(one) for one in node.ops]

            def chain(*values: np.ndarray) -> Any:
                pairs = zip(tests, values, values[1:], strict=False)
                return reduce(np.logical_and, (test(a, b) for test, a, b in pairs))

            return self._joined(chain, [node.left, *node.comparators], depth)
        raise OutputError(_ALLOWED)

    def _joined(self, operation: Callable[..., Any], nodes: list[ast.expr], depth: int) -> _Step:
        parts = [self.any(one, depth + 1) for one in nodes]
        return lambda *given: elementwise(operation, *(one(*given) for one in parts))

    def _series(self, node: ast.expr, depth: int, use: str) -> Callable[..., Paths]:
        before = len(self.reads)
        inner = self.any(node, depth + 1)
        self.series.update(own := self.reads[before:])

        def checked(draws: Mapping[str, Values], strict: bool) -> Paths:
            if not isinstance(found := inner(draws, strict), Paths):
                what = (
                    repr(own[0] or NAMELESS) if isinstance(node, ast.Name) else "what it is given"
                )
                raise OutputError(
                    f"{use} takes a series, but {what} is one number in each run. For a summary "
                    "over the runs, use an objective such as Mean or Quantile"
                )
            return found

        return checked

    def call(self, node: ast.Call, depth: int, top: bool = False) -> _Step:
        name, given = getattr(node.func, "id", ""), node.args
        if name not in _FUNCTIONS:
            raise OutputError(f"the functions are {', '.join(_FUNCTIONS)}")
        if name in _PAIRWISE and len(given) > 1 and not node.keywords:
            return self._joined(lambda *values: reduce(_PAIRWISE[name], values), given, depth)
        if node.keywords or len(given) != 1 + (name == "quantile"):
            raise OutputError(f"write {name}(x{', 0.95' * (name == 'quantile')})")
        if name in OF_NUMBERS:
            return self._joined(OF_NUMBERS[name], given, depth)
        inner, more = self._series(given[0], depth, name), [_number(one) for one in given[1:]]
        if name == _EACH and not top:
            raise OutputError("each(...) must enclose the whole formula, as in each(waits > 2)")
        if more and not 0 <= more[0] <= 1:
            raise OutputError(f"the level is {more[0]:g}; expected 0 to 1 (95% is 0.95)")
        return inner if name == _EACH else lambda *given: OF_SERIES[name](inner(*given), *more)

    def _steps(self, node: ast.Subscript, depth: int) -> _Step:
        inner, which = self._series(node.value, depth, "a step in brackets"), node.slice
        if not isinstance(which, ast.Slice):
            step = _step_label(which)
            return lambda draws, strict: functions.at_step(inner(draws, strict), step, strict)
        if which.step is not None:
            raise OutputError("a range of steps is written x[10:20], without a stride")
        start, stop = (_step_label(one) if one else None for one in (which.lower, which.upper))
        return lambda draws, strict: functions.between(inner(draws, strict), start, stop, strict)


_ALLOWED = (
    "it may hold outputs, numbers, + - * / **, comparisons, 'and', 'or', 'not', steps in brackets, "
    f"and the functions {', '.join(_FUNCTIONS)}"
)


def _operator(node: ast.AST) -> Callable[..., Any]:
    if type(node) not in _OPERATORS:
        raise OutputError(_ALLOWED)
    return _OPERATORS[type(node)]


def _number(node: ast.expr) -> float:
    sign = 1
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        sign, node = -1, node.operand
    value = node.value if isinstance(node, ast.Constant) else None
    if not isinstance(value, int | float) or abs(value) > 1e300:
        raise OutputError("a constant, a level or a step must be a plain number, or a quoted date")
    return sign * float(value)


def _step_label(node: ast.expr) -> float | str:
    quoted = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return str(getattr(node, "value", "")) if quoted else _number(node)
