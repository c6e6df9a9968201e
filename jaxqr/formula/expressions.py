"""Evaluate a formula's Python code as a statistician means it, and not as NumPy would.

Every operator and call goes through `_Evaluation.apply`, which makes three changes:

* Integers and booleans act as real numbers, so they neither wrap around nor turn logical.
* A missing value stays missing, even in a comparison, unless a function such as `fillna` takes it.
* A summary of the rows, such as a mean or a spline's knots, is kept in a *memory*. New rows are
  evaluated with the memory of the fitted ones.
"""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from jaxqr.formula.columns import as_numbers, with_plain_dtype
from jaxqr.formula.terms import Expression

Memory = dict[ast.expr, Any]

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow,
    ast.USub: operator.neg, ast.UAdd: operator.pos, ast.MatMult: operator.matmul,
}  # fmt: skip
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.Invert: operator.invert,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_OPERATORS = _ARITHMETIC | _LOGIC
# These give a meaningful answer for a missing value. `and_` and `or_` do so as in R.
_TAKES_MISSING = frozenset(
    """and_ bfill combine_first ffill fillna identity invert isfinite isna isnan isnull lag notna
    notnull or_ shift""".split()  # noqa: SIM905
)
# A NaN from one of these methods, as from an operator or a ufunc, means that there is no result.
_ARITHMETIC_METHODS = frozenset(["add", "div", "divide", "mod", "mul", "pow", "sub", "truediv"])
# These need their integers and booleans as they are.
_TAKES_LABELS = frozenset(["and_", "getitem", "hashed", "invert", "or_"])
# These look values up, and do not find True among floats.
_LOOKS_UP = frozenset(["isin", "map", "replace"])
_DATA = (np.ndarray, pd.Series, pd.DataFrame, pd.Categorical, pd.Index)


class Factor(NamedTuple):
    """The result of `C`: labels, and the rest of the arguments for formulaic's own `C`."""

    labels: Any
    arguments: tuple = ()
    options: Mapping[str, Any] = {}


def as_factor(labels: Any, *arguments: Any, **options: Any) -> Factor:
    return Factor(labels, arguments, options)


class Evaluated(NamedTuple):
    """`is_undefined` marks rows where arithmetic had no result, with no input missing."""

    values: Any
    is_undefined: np.ndarray


def evaluate(
    expression: Expression,
    columns: Mapping[Any, pd.Series],
    n: int,
    scope: Mapping[str, Any],
    memory: Memory,
) -> Evaluated:
    """`memory` is read where it has an entry, and else is written.

    `scope` has the other names. In a call, an entry such as "scale()" comes before "scale".
    """
    names = {key: _ByRow(columns[name]) for key, name in expression.columns.items()}
    evaluation = _Evaluation({**scope, **names}, memory, np.zeros(n, bool))
    try:
        with np.errstate(all="ignore"):
            result = evaluation.value(expression.tree)
    except Exception as error:
        raise ValueError(
            f"The formula cannot be evaluated. In {expression.label}: {error}"
        ) from error
    return Evaluated(_unwrapped(result), evaluation.is_undefined)


@dataclass(frozen=True)
class _ByRow:
    """Marks values that have an entry for each row. Other arrays may be as long, by chance."""

    values: Any


@dataclass
class _Evaluation:
    names: dict[str, Any]
    memory: Memory
    is_undefined: np.ndarray
    n: int = field(init=False)

    def __post_init__(self) -> None:
        self.n = self.is_undefined.size

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name():
                return self.names[node.id]
            case ast.List() | ast.Tuple():
                return (list if isinstance(node, ast.List) else tuple)(map(self.value, node.elts))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                operands = self.value(node.left), self.value(node.right)
                return self.apply(node, _OPERATORS[type(node.op)], operands)
            case ast.UnaryOp() if type(node.op) in _OPERATORS:
                return self.apply(node, _OPERATORS[type(node.op)], (self.value(node.operand),))
            case ast.Compare() if all(type(each) in _OPERATORS for each in node.ops):
                sides = list(map(self.value, [node.left, *node.comparators]))
                links = zip(node.ops, node.comparators, sides, sides[1:], strict=False)
                tests = [
                    self.apply(at, _OPERATORS[type(op)], both, remembers=False)
                    for op, at, *both in links
                ]
                return reduce(lambda *both: self.apply(node, operator.and_, both), tests)
            case ast.Subscript():
                operands = self.value(node.value), self.value(node.slice)
                return self.apply(node, operator.getitem, operands)
            case ast.Attribute():
                owner, path = self._owner(node)
                return self.apply(node, operator.attrgetter(path), (owner,), name=node.attr)
            case ast.Call() if not _has_stars(node):
                return self._call(node)
        return self._in_plain_python(node)

    def _call(self, node: ast.Call) -> Any:
        arguments = tuple(map(self.value, node.args))
        options = {str(each.arg): self.value(each.value) for each in node.keywords}
        if not isinstance(node.func, ast.Attribute):
            provided = self.names.get(f"{getattr(node.func, 'id', '')}()")
            return self.apply(node, provided or self.value(node.func), arguments, options)
        owner, path = self._owner(node.func)
        if not isinstance(owner, _ByRow):
            return self.apply(node, operator.attrgetter(path)(owner), arguments, options)

        def method(owner: Any, *arguments: Any, **options: Any) -> Any:
            return operator.attrgetter(path)(owner)(*arguments, **options)

        return self.apply(node, method, (owner, *arguments), options, name=path.rpartition(".")[2])

    def _owner(self, node: ast.expr) -> tuple[Any, str]:
        """Split `date.dt.year` into the value of `date` and the path `dt.year`."""
        path: list[str] = []
        while isinstance(node, ast.Attribute):
            path.insert(0, node.attr)
            node = node.value
        return self.value(node), ".".join(path)

    def _in_plain_python(self, node: ast.expr) -> Any:
        """Evaluate a constant, a lambda or another rare construct."""
        reads_rows = any(
            isinstance(self.names.get(getattr(each, "id", "")), _ByRow) for each in ast.walk(node)
        )
        is_logic = isinstance(node, ast.BoolOp) or isinstance(getattr(node, "op", None), ast.Not)
        if reads_rows and is_logic:
            raise TypeError("write (a) & (b), (a) | (b) and ~(a) in place of and, or and not.")
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        result = eval(code, {name: _unwrapped(each) for name, each in self.names.items()})
        if reads_rows and isinstance(result, list) and len(result) == self.n:
            result = pd.Series(result)
        return _ByRow(result) if reads_rows and has_rows(result, self.n) else result

    def apply(
        self,
        node: ast.expr,
        function: Callable[..., Any],
        arguments: tuple | list,
        options: Mapping[str, Any] | None = None,
        name: str | None = None,
        remembers: bool = True,
    ) -> Any:
        call = _FunctionCall(
            function, name or getattr(function, "__name__", ""), arguments, options or {}
        )
        if function is as_factor or not call.inputs:
            return call.result()
        if getattr(function, "__is_stateful_transform__", False):
            return _ByRow(self._transformed(call, self.memory.setdefault(node, {})))
        if remembers and node in self.memory:
            return self.memory[node]
        if any(_has_other_rows(each, self.n) for each in arguments) and call.is_operator:
            raise TypeError("a series from outside the frame has other rows. Make it a column.")

        if function in (operator.invert, operator.and_, operator.or_):
            call = call.mapped(partial(_as_flags, must_be=function is operator.invert))
        is_missing = _any_of(map(_missing_rows, call.inputs), self.n)
        result = _despite_missing(call, self.n)
        if not has_rows(result, self.n):
            # An object such as a groupby still holds the rows, so it must be made again.
            if not isinstance(result, (*_DATA, tuple, list)) and not pd.api.types.is_scalar(result):
                return _ByRow(result)
            self.memory[node] = result
            return result
        has_ufunc = any(isinstance(each, np.ufunc) for each in (function, *arguments))
        if call.is_operator or has_ufunc or call.name in _ARITHMETIC_METHODS:
            self.is_undefined |= _missing_rows(result) & ~is_missing
        return _ByRow(result)

    def _transformed(self, call: "_FunctionCall", state: dict) -> Any:
        """Apply one of formulaic's transforms, such as `scale`, to the rows that it can take."""
        if call.name not in _TAKES_LABELS:
            call = call.mapped(as_numbers)
        is_infinite = _any_of(map(_infinite_rows, call.inputs), self.n)
        self.is_undefined |= is_infinite
        is_left_out = is_infinite | _any_of(map(_missing_rows, call.inputs), self.n)
        if is_left_out.all():
            return np.full(self.n, np.nan)
        call = call._replace(options={**call.options, "_state": state})
        return _spread(call.on_rows(~is_left_out).result(), ~is_left_out)


class _FunctionCall(NamedTuple):
    function: Callable[..., Any]
    name: str
    arguments: tuple | list
    options: Mapping[str, Any]

    @property
    def inputs(self) -> list[Any]:
        """The arguments that have an entry for each row."""
        return [each.values for each in _marked([*self.arguments, *self.options.values()])]

    @property
    def is_operator(self) -> bool:
        return self.function in _OPERATORS.values()

    def mapped(self, change: Callable[[Any], Any]) -> "_FunctionCall":
        def changed(item: Any) -> Any:
            return _through_lists(item, lambda each: _ByRow(change(each.values)))

        options = {name: changed(each) for name, each in self.options.items()}
        return self._replace(arguments=changed(tuple(self.arguments)), options=options)

    def on_rows(self, is_taken: np.ndarray) -> "_FunctionCall":
        return self if is_taken.all() else self.mapped(lambda each: _taken(each, is_taken))

    def result(self) -> Any:
        options = {name: _unwrapped(each) for name, each in self.options.items()}
        result = self.function(*_unwrapped(tuple(self.arguments)), **options)
        return with_plain_dtype(result) if type(result) is pd.Series else result


def _despite_missing(call: _FunctionCall, n: int) -> Any:
    """Make a call on n rows, so that a missing input gives a missing result."""
    is_missing = _any_of(map(_missing_rows, call.inputs), n)
    if not is_missing.any() or call.name in _TAKES_MISSING:
        return _in_reals(call)
    # NumPy cannot take a missing flag, and pandas would take it for False. So skip those rows.
    flags = (each for each in call.inputs if str(getattr(each, "dtype", "")) == "boolean")
    is_skipped = _any_of(map(_missing_rows, flags), n)
    if not is_skipped.any():
        # Floats and text pass a missing value on by themselves, so try all the rows first.
        with suppress(TypeError, ValueError):
            if _passes_missing_on(result := _in_reals(call), call.name):
                return result
        is_skipped = is_missing
    if is_skipped.all():
        return pd.Series(np.full(n, np.nan))
    n_left = int(np.sum(~is_skipped))
    result = _despite_missing(call.on_rows(~is_skipped), n_left)
    return _spread(result, ~is_skipped) if has_rows(result, n_left) else result


def _as_flags(values: Any, *, must_be: bool) -> Any:
    """Read zeros and ones as flags, since `~` would otherwise flip the bits of an integer."""
    if not _is_numeric(values) or values.dtype.kind == "b" or np.ndim(values) != 1:
        return values
    if pd.Series(values).dropna().isin([0, 1]).all():
        return with_plain_dtype(pd.Series(values).astype("boolean"))
    if must_be:
        raise TypeError("~ needs flags, or zeros and ones. Write a comparison, such as (x == 0).")
    return values


def _in_reals(call: _FunctionCall) -> Any:
    """Repeat a call with floats for its integers and booleans, and take that result if it differs.

    A result that is the same stays in integers, so that it can still name a factor's levels.
    """
    widened = call.mapped(_widened)
    is_same = all(a is b for a, b in zip(call.inputs, widened.inputs, strict=True))
    if is_same or call.name in _TAKES_LABELS:
        return call.result()
    try:
        result = call.result()
    except (TypeError, ValueError, OverflowError):
        return widened.result()
    if call.name in _LOOKS_UP or not _is_numeric(result) or not any(map(_is_whole, call.inputs)):
        return result
    try:
        in_floats = widened.result()
    except (TypeError, ValueError, LookupError):
        return result
    if not _is_numeric(in_floats) or np.shape(result) != np.shape(in_floats):
        return result
    exact, real = np.asarray(result, float), np.asarray(in_floats, float)
    # Floats cannot tell huge identifiers apart. With those, only an overflow counts.
    is_blurred = any(
        _is_whole(a) and np.any(abs(np.asarray(a, float)) > 2**53) for a in call.inputs
    )
    differs = ~np.isclose(exact, real, rtol=1e-12, atol=0) & ~np.isnan(real)
    return in_floats if np.any(differs & ((abs(real) >= 2**63) | (not is_blurred))) else result


def _widened(values: Any) -> Any:
    """Integers and booleans become floats. Labels become text, which has more operations."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
        return values.astype(object)
    return values.astype(float) if _is_whole(values) else values


def _is_whole(values: Any) -> bool:
    return getattr(getattr(values, "dtype", None), "kind", "") in tuple("biu")


def _is_numeric(values: Any) -> bool:
    return getattr(getattr(values, "dtype", None), "kind", "") in tuple("biuf")


def _passes_missing_on(result: Any, name: str) -> bool:
    """Whether a result can show which inputs were missing.

    Booleans and integers cannot. Nor can a result that a single NaN has spoilt, such as a median.
    """
    if not isinstance(result, _DATA) and not pd.api.types.is_scalar(result):
        return True
    is_plain_text = getattr(getattr(result, "dtype", None), "kind", "") == "U" or name == "astype"
    return not (_is_whole(result) or is_plain_text or np.all(pd.isna(result)))


def _missing_rows(values: Any) -> np.ndarray | bool:
    if isinstance(values, dict):
        return reduce(operator.or_, map(_missing_rows, values.values()), False)
    if not isinstance(values, _DATA):
        return False
    is_missing = np.asarray(pd.isna(getattr(values, "__wrapped__", values)))
    return is_missing.any(axis=tuple(range(1, is_missing.ndim)))


def _infinite_rows(values: Any) -> np.ndarray | bool:
    return _is_numeric(values) and _missing_rows(np.where(np.isinf(values), np.nan, 0))


def _any_of(masks: Any, n: int) -> np.ndarray:
    return reduce(operator.or_, masks, np.zeros(n, bool))


def has_rows(values: Any, n: int) -> bool:
    if isinstance(values, dict):
        return bool(values) and all(has_rows(each, n) for each in values.values())
    is_long = isinstance(values, _DATA) and np.ndim(values) > 0 and len(values) == n
    return is_long and not _has_other_rows(values, n)


def _has_other_rows(values: Any, n: int) -> bool:
    """Whether pandas would match these values to the rows by an index of their own."""
    return isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(
        pd.RangeIndex(n)
    )


def _taken(values: Any, is_taken: np.ndarray) -> Any:
    if isinstance(values, dict):
        return {name: _taken(each, is_taken) for name, each in values.items()}
    if isinstance(values, pd.Series):
        return with_plain_dtype(values[is_taken].reset_index(drop=True))
    if isinstance(values, pd.DataFrame):
        return values[is_taken].reset_index(drop=True)
    return values[is_taken] if isinstance(values, _DATA) else values


def _spread(values: Any, is_taken: np.ndarray) -> Any:
    """Undo `_taken`, with missing values in the other rows."""
    if is_taken.all():
        return values
    if isinstance(values, FactorValues):
        spread = _spread(values.__wrapped__, is_taken)
        return FactorValues(spread, metadata=values.__formulaic_metadata__)
    if isinstance(values, dict):
        return {name: _spread(each, is_taken) for name, each in values.items()}
    table = (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(values)
    table = table.set_axis(np.flatnonzero(is_taken)).reindex(pd.RangeIndex(is_taken.size))
    if isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
        return table.to_numpy()
    return with_plain_dtype(table) if table.ndim == 1 else table


def _has_stars(node: ast.Call) -> bool:
    has_star = any(isinstance(each, ast.Starred) for each in node.args)
    return has_star or any(each.arg is None for each in node.keywords)


def _through_lists(item: Any, change: Callable[[_ByRow], Any]) -> Any:
    """Change each `_ByRow`, also inside lists such as those of `np.select`."""
    if type(item) in (list, tuple):
        return type(item)(_through_lists(each, change) for each in item)
    return change(item) if isinstance(item, _ByRow) else item


def _unwrapped(item: Any) -> Any:
    return _through_lists(item, lambda each: each.values)


def _marked(item: Any) -> Iterator[_ByRow]:
    if isinstance(item, _ByRow):
        yield item
    for each in item if type(item) in (list, tuple) else ():
        yield from _marked(each)
