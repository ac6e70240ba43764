"""A table that shows itself in a notebook, on the site and in print."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

from .._core.errors import ModelError


class Table:
    """Rows under a header. Text is Markdown and may hold ``$math$``; None shows as a dash.

    Parameters
    ----------
    header : sequence of str
        The column names.
    rows : iterable of sequences
        The cells.
    digits : int
        Significant digits for a float. To fix the decimals instead, pass a formatted string.

    Examples
    --------
    >>> rt.plots.Table(["filter", "RMSE"], [["Kalman", 32.5261]])
    | filter |  RMSE |
    | :----- | ----: |
    | Kalman | 32.53 |
    """

    def __init__(self, header: Sequence[str], rows: Iterable[Sequence[Any]], *, digits: int = 4) -> None:
        self.header, self.rows, self.digits = list(header), [list(row) for row in rows], digits
        for i, row in enumerate(self.rows):
            if len(row) != len(self.header):
                raise ModelError(f"Row {i} has {len(row)} cells, but the header has {len(self.header)}.")

    def _text(self, cell: Any) -> str:
        if cell is None or (isinstance(cell, numbers.Real) and math.isnan(cell)):
            return "–"
        if isinstance(cell, numbers.Integral) or not isinstance(cell, numbers.Real):
            return " ".join(str(cell).split()).replace("|", "\\|")
        value = float(cell)
        if math.isinf(value):
            return "∞" if value > 0 else "-∞"
        if value == 0 or 10 ** (self.digits - 1) <= abs(value) < 1e7:
            return f"{value:.0f}"
        return f"{value:#.{self.digits}g}".rstrip(".")

    def __repr__(self) -> str:
        lines = [[self._text(cell) for cell in row] for row in (self.header, *self.rows)]
        columns = []
        for column in zip(*lines, strict=True):
            width = max(3, *map(len, column))
            right = all(text.lstrip("-−+")[:1] in "0123456789∞–" and " " not in text for text in column[1:])
            name, *cells = (text.rjust(width) if right else text.ljust(width) for text in column)
            columns.append([name, ":".rjust(width, "-") if right else ":".ljust(width, "-"), *cells])
        return "\n".join(f"| {' | '.join(line)} |" for line in zip(*columns, strict=True))

    def _repr_markdown_(self) -> str:
        return repr(self)
