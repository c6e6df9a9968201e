"""Tables as plain text."""


def one_line(name: object) -> str:
    """Return a name without the line breaks and control characters that would upset a table."""
    return "".join(each if each.isprintable() else " " for each in str(name))


def aligned(head: list[list[str]], body: list[list[str]]) -> str:
    """Put names on the left and numbers on the right, with a rule below the head."""
    widths = [max(map(len, column)) for column in zip(*head, *body, strict=True)]

    def line(cells: list[str]) -> str:
        numbers = (cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True))
        return "  ".join([cells[0].ljust(widths[0]), *numbers]).rstrip()

    return "\n".join([*map(line, head), "-" * len(line(head[0])), *map(line, body)])
