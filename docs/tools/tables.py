"""Markdown tables for the generated pages."""

from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [_line(header), "|---" * len(header) + "|", *(_line(row) for row in rows)]
    return "\n".join(lines)


def _line(cells: Sequence[str]) -> str:
    one_line_cells = (" ".join(cell.split()).replace("|", "\\|") for cell in cells)
    return "| " + " | ".join(one_line_cells) + " |"
