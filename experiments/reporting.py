"""Tables, figures and command lines."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any


def parser(description: str | None, *, quick: bool = True) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    if quick:
        result.add_argument("--quick", action="store_true", help="run a toy version")
    return result


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return Markdown that also reads well in a terminal."""
    cells = [[_cell(value) for value in row] for row in [header, *rows]]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(map(str.ljust, row, widths)) for row in cells)
    return "\n".join(f"| {line} |" for line in lines)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if value != value:
        return ""
    if value and abs(value) < 1e-3:
        return f"{value:.0e}"
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def write(text: str, file: Path) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text + "\n", encoding="utf-8")


def publish(text: str, file: Path) -> None:
    write(text, file)
    print(text)


def new_figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    size = options.pop("size", (4.2 * columns + 1, 3.2 * rows + 0.3))
    figure = Figure(size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure: Any, file: Path) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=90)
    print(f"Saved {file}")
