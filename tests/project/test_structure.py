"""The package keeps the shape that docs/development.md describes."""

import ast
import inspect
import re
from collections import Counter
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

import jaxqr
from tests.released import record

ROOT = Path(jaxqr.__file__).parent
SOURCES = {file.relative_to(ROOT): file.read_text() for file in ROOT.rglob("*.py")}


def test_only_the_boundary_asks_whether_it_is_traced():
    question = re.compile(r"\b(is_traced|is_transformed|is_movable|on_host|Tracer)\b")
    asking = [file for file, text in SOURCES.items() if question.search(text)]
    assert {file.parts[0] for file in asking} == {"boundary"}
    assert len(asking) <= 8, asking


@pytest.mark.parametrize(
    ("home", "question", "most"),
    [
        ("design", r"isinstance\(.*\b(Dense|Sparse|Stacked|Concatenated|Block|Matrix)\b", 5),
        ("solvers", r'solver(\.name)? (==|!=|not in|in) (?!"auto")|isinstance\(.*Solver\b', 4),
    ],
)
def test_other_code_seldom_asks_for_a_kind(home, question, most):
    lines = [
        line
        for file, text in SOURCES.items()
        if file.parts[0] != home
        for line in text.splitlines()
    ]
    asking = [line for line in lines if re.search(question, line)]
    assert 0 < len(asking) <= most, asking


def test_no_two_classes_share_a_name():
    nodes = (node for text in SOURCES.values() for node in ast.walk(ast.parse(text)))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_public_signatures_have_readable_types():
    for name, parameters in record.signatures().items():
        if parameters is not None:
            module = max((each for each in record.MODULES if name.startswith(each)), key=len)
            value = reduce(getattr, name[len(module) + 1 :].split("."), import_module(module))
            assert not re.search(r"\bAny\b|_SupportsArray", str(inspect.signature(value))), name
    assert "X: 'MatrixLike', y: 'VectorLike'" in str(inspect.signature(jaxqr.solve))
