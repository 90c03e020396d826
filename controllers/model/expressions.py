"""Users' formulas, parsed against an allow-list into a small tree. Their text is never executed."""

import ast
import math
import operator
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from controllers.arrays import Array
from controllers.errors import InputError, nearest_hint

__all__ = ["Expression", "parse"]

MAX_CHARACTERS = 4000
MAX_DEPTH = 100

SMOOTH_FUNCTIONS = ("sin", "cos", "tan", "tanh", "atan", "exp", "log", "sqrt")
# A twin may use sign and abs. In a dictionary they are refused where the gradient is bounded.
FUNCTIONS = (*SMOOTH_FUNCTIONS, "sign", "abs")
CONSTANTS = {"pi": math.pi}

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
}
_NUMPY = ARITHMETIC | {name: getattr(np, "arctan" if name == "atan" else name) for name in FUNCTIONS}

T = TypeVar("T")


@dataclass(frozen=True)
class Apply:
    """An operation (a key of ARITHMETIC, or one of FUNCTIONS) on its operands."""

    operation: str
    operands: tuple["Node", ...]


Node = float | str | Apply


@dataclass(frozen=True)
class Expression:
    """A formula as written, and its tree: floats, variable names and operations.

    Parameters and constant sub-expressions are already folded to numbers.
    """

    text: str
    tree: Node

    def fold(self, number: Callable[[float], T], variable: Callable[[str], T], apply: Callable[..., T]) -> T:
        """Translate the tree from its leaves up; `apply` gets an operation and its translated operands."""

        def visit(node: Node) -> T:
            if isinstance(node, Apply):
                return apply(node.operation, *map(visit, node.operands))
            return variable(node) if isinstance(node, str) else number(node)

        return visit(self.tree)

    @property
    def names(self) -> frozenset[str]:
        """The variables that it uses."""
        none: frozenset[str] = frozenset()
        return self.fold(lambda _: none, lambda name: none | {name}, lambda _, *parts: none.union(*parts))

    def evaluate(self, values: Mapping[str, ArrayLike]) -> Array:
        """The value, element by element. Outside a function's domain it is NaN, with no warning."""
        with np.errstate(all="ignore"):
            result: Any = self.fold(
                np.float64,
                lambda name: np.asarray(values[name], dtype=float),
                lambda operation, *operands: _NUMPY[operation](*operands),
            )
        return np.asarray(result, dtype=float)

    def python_source(self, slots: Mapping[str, str]) -> str:
        """Source for numba, which needs `math` and `np`. Each variable becomes its entry of `slots`."""
        return self.fold(lambda value: f"({value!r})", slots.__getitem__, _python_operation)


def _python_operation(operation: str, *operands: str) -> str:
    if operation == "neg":
        return f"(-{operands[0]})"
    if operation in FUNCTIONS:
        return f"{'np' if operation in ('sign', 'abs') else 'math'}.{operation}({operands[0]})"
    left, right = operands
    if operation == "**" and right in {f"({float(power)!r})" for power in range(1, 17)}:
        right = right[1:-3]  # a whole exponent compiles to multiplications
    return f"({left} {operation} {right})"


def parse(text: str, variables: Iterable[str], parameters: Mapping[str, float] | None = None) -> Expression:
    """Parse `text` over `variables`, with `parameters` as named numbers. Raises InputError."""
    shown = repr(text if len(text) <= 80 else text[:77] + "...")
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{shown} has {len(text)} characters; the limit is {MAX_CHARACTERS}.")
    if "#" in text:
        raise InputError(f"{shown}: a formula cannot hold a comment. Put it after the closing quote.")
    leaves: dict[str, Node] = {**CONSTANTS, **{k: float(v) for k, v in (parameters or {}).items()}}
    leaves.update((name, name) for name in variables)
    # Python's parser normalises identifiers, so µ (micro) arrives as μ (mu).
    leaves = {unicodedata.normalize("NFKC", name): leaf for name, leaf in leaves.items()}
    source = " ".join(text.replace("^", "**").replace("−", "-").split())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            body = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(
            f"{shown} is not a formula ({getattr(error, 'msg', 'nested too deeply')}). "
            "Write products with *, as in 2*sin(x)."
        ) from None
    try:
        return Expression(text, _convert(body, leaves, depth=1))
    except InputError as error:
        raise InputError(f"{shown}: {error}") from None


def _convert(node: ast.expr, leaves: Mapping[str, Node], depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise InputError(f"nested more than {MAX_DEPTH} operations deep. Simplify it.")
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if abs(value) > 1e300:
                raise InputError("a number is too large.")
            return float(value)
        case ast.Name(id=name) if name in leaves:
            return leaves[name]
        case ast.Name(id=name):
            raise InputError(f"unknown name {name!r}. {nearest_hint(name, leaves)}")
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _convert(operand, leaves, depth + 1)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            operation, operands = "neg", [operand]
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            operation, operands = _OPERATORS[type(op)], [left, right]
        case ast.Call(func=ast.Name(id=name), args=operands, keywords=keywords):
            if name not in FUNCTIONS:
                raise InputError(f"unknown function {name!r}. {nearest_hint(name, SMOOTH_FUNCTIONS)}")
            if keywords or len(operands) != 1:
                raise InputError(f"{name} takes one argument.")
            operation = name
        case _:
            raise InputError(
                f"only numbers, names, + - * / ** and {', '.join(SMOOTH_FUNCTIONS)} are allowed."
            )
    applied = Apply(operation, tuple(_convert(operand, leaves, depth + 1) for operand in operands))
    if not all(isinstance(operand, float) for operand in applied.operands):
        return applied
    constant = float(Expression("", applied).evaluate({}))
    if not math.isfinite(constant):
        raise InputError(f"{ast.unparse(node)} is not a finite number.")
    return constant
