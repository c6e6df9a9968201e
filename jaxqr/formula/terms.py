"""Read a formula: its response, its terms, and the Python expression behind each variable.

A *variable* is what the formula's operators combine: a bare column, or a call such as `log(x)`.
formulaic does the algebra of the terms. It sees each variable only under a neutral key, so no
column's name can be mistaken for anything else.
"""

import ast
import re
import unicodedata
from collections.abc import Callable, Container, Hashable, Sequence
from itertools import accumulate
from keyword import iskeyword
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_QUOTED = re.compile(f"`[^`]*`|{_STRING}")
# Quoted text, a name in Q(), or a word that may hold dots.
_PIECE = re.compile(rf"`([^`]*)`|\bQ\(\s*({_STRING})\s*\)|{_STRING}|(?<![\w.])([^\W\d][\w.]*)")
_PLACEHOLDER = re.compile(r"_jaxqr(\d+)_")
# A key is a number between two characters of Unicode's private area, which no level will hold.
_KEY = re.compile("\ue000\\d+\ue001")


class Expression(NamedTuple):
    """A variable's code.

    Attributes:
        label: Its name in the table.
        columns: The column for which each placeholder in the `tree` stands, in order of use.
        is_bare: Whether it is just a column.
        is_label: Whether that column gives the levels of a fixed effect.
    """

    label: str
    tree: ast.expr
    columns: dict[str, Hashable]
    is_bare: bool = False
    is_label: bool = False

    @classmethod
    def of_column(cls, name: Hashable) -> "Expression":
        return cls(str(name), ast.Name("_jaxqr0_", ast.Load()), {"_jaxqr0_": name}, is_bare=True)

    @property
    def other_names(self) -> dict[str, bool]:
        """Map each name that is not a column to whether the code calls it."""
        nodes = list(ast.walk(self.tree))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        bound = _bound_names(self.tree) | set(self.columns)
        found: dict[str, bool] = {}
        for node in nodes:
            if isinstance(node, ast.Name) and node.id not in bound:
                found[node.id] = found.get(node.id, False) or node in called
        return found


class Parsed(NamedTuple):
    """`terms` is the right side, written in the keys of `variables`.

    The `offsets` are such keys too. `effects` has the columns of each factor after the bar.
    """

    response: Expression
    terms: SimpleFormula
    variables: dict[str, Expression]
    offsets: tuple[str, ...]
    effects: dict[str, tuple[Hashable, ...]]

    @property
    def expressions(self) -> list[Expression]:
        names = (name for columns in self.effects.values() for name in columns)
        labels = (Expression.of_column(name)._replace(is_label=True) for name in names)
        return [self.response, *self.variables.values(), *labels]

    def label(self, text: object) -> str:
        """Return the name of a term or of a design's column, as the user would write it."""
        return _KEY.sub(lambda key: self.variables[key[0]].label, str(text))


def parse(
    formula: str, labels: Sequence[Hashable], in_dot: Sequence[Hashable], names: Container[str]
) -> Parsed:
    """`labels` names the columns, and `names` the caller's functions.

    A dot stands for the columns `in_dot`, less those of the response and of the fixed effects.
    """
    # formulaic's tokenizer would count the brackets in a string, so hide all quoted text from it.
    quoted = _QUOTED.findall(formula)
    numbers = iter(range(len(quoted)))
    hidden = _QUOTED.sub(lambda _: f"_jaxqr{next(numbers)}_", formula)

    def shown(text: str) -> str:
        return _PLACEHOLDER.sub(lambda number: quoted[int(number[1])], text)

    def variable(token: Token) -> Expression:
        text = shown(token.token)
        if token.kind is Token.Kind.NAME and not text.startswith(("'", '"')):
            name = text[1:-1] if _QUOTED.fullmatch(text) else text
            # In `date.dt.year` the dots are Python's, unless a column has that whole name.
            owners = (name[: dot.start()] for dot in re.finditer(r"\.", name) if name == text)
            if name in labels or not any(each in labels or "`" in each for each in owners):
                return Expression.of_column(_column_called(name, labels, default=name))
        return _expression(text, labels)

    depths = list(accumulate((each in "([{") - (each in ")]}") for each in hidden))
    tilde = next((k for k, each in enumerate(hidden) if each == "~" and depths[k] <= 0), 0)
    bars = [k for k, each in enumerate(hidden) if each == "|" and depths[k] <= 0 and k > tilde]
    left, right = hidden[:tilde], hidden[tilde + 1 : (*bars, None)[0]]
    effects = _effects(hidden[bars[0] + 1 :], variable) if bars else {}
    if not (left.strip() and right.strip()):
        raise ValueError(f'A formula must have the form "response ~ terms", not {formula!r}.')
    tokens = _tokens(left)
    variables: dict[str, Expression] = {}
    if len(tokens) == 1 and tokens[0].kind in (Token.Kind.NAME, Token.Kind.PYTHON):
        response = variable(tokens[0])
    else:
        # The left side is arithmetic, as in R. As on the right, `a:b` is a product.
        code = ("*" if each == ":" and not depths[k] else each for k, each in enumerate(left))
        response = _expression(shown("".join(code)), labels)

    def key(expression: Expression) -> str:
        same = [
            each for each, known in variables.items() if _identity(known) == _identity(expression)
        ]
        variables.setdefault(
            found := same[0] if same else f"\ue000{len(variables)}\ue001", expression
        )
        return found

    words, offsets = [], []
    for token in _tokens(right):
        if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
            expression = variable(token)
            inner = None if "offset" in names else _argument_of(expression, "offset")
            offsets += [] if inner is None else [key(expression := expression._replace(tree=inner))]
            words.append(f"`{key(expression)}`")
        else:
            words.append("%in%" if token == "in" else token.token)
    taken = [*response.columns.values(), *(name for each in effects.values() for name in each)]
    others = [name for name in in_dot if name not in taken and "." in words]
    terms = _terms(words, [key(Expression.of_column(name)) for name in others])
    used = [factor.expr for term in terms for factor in term.factors]
    plain = [term for term in terms if not any(each.expr in offsets for each in term.factors)]
    if any(len(term.factors) > 1 for term in terms if term not in plain):
        raise ValueError("An offset cannot be part of an interaction. Multiply inside offset().")
    if effects or not plain:
        # The effects hold the intercept. With it, a factor among the terms loses its first level.
        if not effects:
            raise ValueError("The formula has no terms, not even the intercept.")
        plain = [*_terms(["1"], []), *(term for term in plain if str(term) != "1")]
    kept = {each: variables[each] for each in used if each in variables}
    return Parsed(
        response, SimpleFormula(plain), kept, tuple(a for a in kept if a in offsets), effects
    )


def _argument_of(expression: Expression, *functions: str) -> ast.expr | None:
    """If the expression is a call of one of these functions with one argument, return that."""
    tree = expression.tree
    if not isinstance(tree, ast.Call) or getattr(tree.func, "id", None) not in functions:
        return None
    return tree.args[0] if len(tree.args) == 1 and not tree.keywords else None


def _effects(text: str, variable: Callable[[Token], Expression]) -> dict[str, tuple[Hashable, ...]]:
    """Read `a + b^c`, where `b^c` has a level for each combination, as in fixest."""
    tokens = _tokens(text)
    factors: list[list[Hashable]] = [[]]
    is_sound = len(tokens) % 2 == 1 and all(each.token in ("+", "^") for each in tokens[1::2])
    for token, after in zip(tokens[::2], [*tokens[1::2], None], strict=False):
        is_sound &= token.kind in (Token.Kind.NAME, Token.Kind.PYTHON)
        if is_sound:
            found = variable(token)
            is_sound = isinstance(_argument_of(found, "C", "factor") or found.tree, ast.Name)
            factors[-1] += found.columns.values()
            factors += [[]] * (after is not None and after.token == "+")
    if not is_sound or not all(factors):
        raise ValueError(
            'After the bar come the columns of the fixed effects, as in "y ~ x | person + year", '
            'or "state^year" for their combinations. Compute any other factor as a column first.'
        )
    return {"^".join(map(str, columns)): tuple(columns) for columns in factors}


def written(name: Hashable) -> str:
    """Return a column's name as it must be written inside a call."""
    name = str(name)
    return name if name.isidentifier() and not iskeyword(name) else f"`{name}`"


def _identity(expression: Expression) -> tuple:
    return expression.label, expression.is_bare, *expression.columns.values()


def _tokens(text: str) -> list[Token]:
    """formulaic ends a token after each call, so join up a chain such as `x.abs().rank()`."""
    tokens: list[Token] = []
    try:
        for token in tokenize(text):
            if tokens and tokens[-1].kind is Token.Kind.PYTHON and re.match(r"\.\w", token.token):
                tokens[-1].token += token.token
            else:
                tokens.append(token)
    except FormulaicError as error:
        raise _unreadable(error) from None
    return tokens


def _terms(words: list[str], in_dot: list[str]) -> SimpleFormula:
    if any("|" in word for word in words):
        raise ValueError('The bar before fixed effects stands outside brackets: "y ~ x | g".')
    try:
        context = {"__formulaic_variables_available__": in_dot}
        parsed: Any = Formula.from_spec(f"response ~ {' '.join(words)}", context=context)
    except (FormulaicError, SyntaxError) as error:
        raise _unreadable(error) from None
    if not len(parsed.rhs):
        raise ValueError("The formula has no terms, not even the intercept.")
    return parsed.rhs


def _unreadable(error: Exception) -> ValueError:
    # Below its first line the error quotes the formula, as it has been rewritten here.
    reason = _KEY.sub("…", str(error).splitlines()[0])
    return ValueError(f"The formula cannot be read: {reason}")


def _expression(code: str, labels: Sequence[Hashable], *, has_keywords: bool = False) -> Expression:
    """If it `has_keywords`, a word such as `class` is a column, and not part of Python."""
    spellings: list[str] = []
    columns: list[Hashable] = []

    def placeholder(name: Hashable, spelling: str) -> str:
        columns.append(_column_called(str(name), labels, default=name))
        spellings.append(spelling)
        return f"_jaxqr{len(columns) - 1}_"

    def without_awkward_names(piece: re.Match) -> str:
        in_backticks, in_q, word = piece.groups()
        if in_backticks is not None:
            return placeholder(in_backticks, written(in_backticks))
        if in_q is not None:
            return placeholder(name := ast.literal_eval(in_q), f"Q({name!r})")
        # In `Sepal.Length.mean()`, the longest run of parts that names a column is that column.
        parts = (word or "").split(".")
        for size in range(len(parts), 0, -1):
            name = ".".join(parts[:size])
            is_called = size == len(parts) and code[piece.end() :].lstrip().startswith("(")
            if (
                name in labels
                and not is_called
                and (size > 1 or (has_keywords and iskeyword(name)))
            ):
                return placeholder(name, name) + word[len(name) :]
        return piece[0]

    try:
        tree = ast.parse(_PIECE.sub(without_awkward_names, code).strip(), mode="eval").body
    except SyntaxError as error:
        if not has_keywords:
            return _expression(code, labels, has_keywords=True)
        raise ValueError(
            f"The formula cannot be read: {code.strip()} is not valid Python ({error.msg}). "
            "Put a column's name in `backticks` if it has spaces or punctuation."
        ) from None
    label = _PLACEHOLDER.sub(lambda number: spellings[int(number[1])], ast.unparse(tree))
    _check_operators(label, tree)
    names = _column_nodes(tree, labels)
    for node in names:
        if not _PLACEHOLDER.fullmatch(node.id):
            node.id = placeholder(node.id, node.id)
    return Expression(label, tree, {node.id: columns[int(node.id[6:-1])] for node in names})


def _check_operators(label: str, tree: ast.expr) -> None:
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
        raise ValueError(f"In {label}, write a power with **. In Python, ^ is not one.")


def _column_nodes(tree: ast.expr, labels: Sequence[Hashable]) -> list[ast.Name]:
    """Return the names that stand for columns, from left to right.

    As in R, a name that is called is a function, even if a column has that name too. So is `np` in
    `np.log`, and `contr` in `contr.sum`.
    """
    nodes, bound = list(ast.walk(tree)), _bound_names(tree)
    not_values = {node.func for node in nodes if isinstance(node, ast.Call)} | {
        node.value
        for node in nodes
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in ("np", "contr")
    }

    def is_column(node: ast.Name) -> bool:
        is_named = node.id not in bound and _column_called(node.id, labels) is not None
        return bool(_PLACEHOLDER.fullmatch(node.id)) or (is_named and node not in not_values)

    names = [node for node in nodes if isinstance(node, ast.Name) and is_column(node)]
    return sorted(names, key=lambda node: (node.lineno, node.col_offset))


def _bound_names(tree: ast.expr) -> set[str]:
    """Return the names that a lambda or a comprehension defines for itself."""
    nodes = list(ast.walk(tree))
    stored = (node for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store)
    return {node.id for node in stored} | {node.arg for node in nodes if isinstance(node, ast.arg)}


def _column_called(name: str, labels: Sequence[Hashable], default: Hashable = None) -> Hashable:
    """A label need not be a string. Python also respells some letters in code, such as µ."""
    if name in labels:
        return name
    alike = (each for each in labels if unicodedata.normalize("NFKC", str(each)) == name)
    return next(alike, default)
