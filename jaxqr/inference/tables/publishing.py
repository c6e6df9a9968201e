"""Present one level of a `Summary` to the package maketables, which makes LaTeX, Word and HTML.

maketables escapes names for HTML, but passes them to LaTeX as they are, and it does not tell a
result which format is being made. It does translate a table of symbols for each format. So each
character that LaTeX would act on is replaced by a *stand-in* from Unicode's private area, and the
stand-ins are added to that table.
"""

import html
import re
import sys
from collections.abc import Mapping

import numpy as np

from jaxqr.array_types import Frame
from jaxqr.boundary.reports.text import one_line

DOUBT = "?"
# The last five are here because maketables would read them as a formula's levels and interactions.
_IN_LATEX = {
    **{each: f"\\{each}" for each in "#$%&_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    "[": "{[}", "]": "{]}", "(": "(", ")": ")", ":": ":",
}  # fmt: skip
_STAND_INS = {each: chr(0xF0000 + ord(each)) for each in _IN_LATEX}
_LEVEL = re.compile(r"(?<=\[).*?(?=\](?::|$))")
_VARIABLE = re.compile(r"C\(([^,]+)(?:,.*)?\)\[|([^[]+)\[")


class _InDoubt(float):
    """A number that is written with a mark after it, in whatever format the user has chosen."""

    def __format__(self, spec: str) -> str:
        return super().__format__(spec) + DOUBT


def as_text(name: str) -> str:
    """Replace special characters by their stand-ins, if maketables is there to translate them."""
    symbols = getattr(sys.modules.get("maketables.symbols"), "SYMBOLS", None)
    if symbols is None:
        return name
    for each, stand_in in _STAND_INS.items():
        in_typst = each if each in "%&{}|^():" else f"\\{each}"
        forms = {"tex": _IN_LATEX[each], "html": html.escape(each), "typst": in_typst}
        symbols[stand_in] = forms | {"docx": each, "plain": each}
    return "".join(_STAND_INS.get(each, each) for each in name)


def row_name(name: str, *, is_column: bool) -> str:
    """Keep as much of a name as possible, so that the user's `keep` and `labels` match it.

    maketables splits a name into the variables of an interaction, and each of those from its level.
    Only the variables go through `labels_of`, so the rest is made text here.
    """
    name = one_line(name)
    if is_column:
        return as_text(name) if re.search(r"[:[]|C\(", name) else name
    name = _LEVEL.sub(lambda level: as_text(level[0]), name)
    parts = name.split(":")
    if any(part.count("(") != part.count(")") for part in parts):
        return as_text(name)
    is_odd = (bool(re.search(r"\[|C\(", part)) and not part.endswith("]") for part in parts)
    return ":".join(as_text(part) if odd else part for part, odd in zip(parts, is_odd, strict=True))


def labels_of(row_names: list[str]) -> dict[str, str]:
    parts = [part for name in row_names for part in name.split(":")]
    variables = [found[1] or found[2] for found in map(_VARIABLE.match, parts) if found]
    return {name: as_text(name) for name in parts + variables}


def coefficients(
    row_names: list[str], columns: Mapping[str, np.ndarray], in_doubt: list[bool]
) -> Frame:
    import pandas as pd  # maketables needs it, but a table made from polars does not.

    table = pd.DataFrame(columns, index=row_names)
    marked = [_InDoubt(b) if doubt else b for b, doubt in zip(table["b"], in_doubt, strict=True)]
    return table.assign(b=pd.Series(marked, table.index, dtype=object))
