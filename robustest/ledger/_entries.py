"""The entries of the ledger, and the check on a number quoted in prose."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Row(NamedTuple):
    """A printed number or claim, recomputed. The verdict follows from the values.

    Examples
    --------
    >>> rt.ledger.Row("Table I", "Nominal variance", printed=36.0, recomputed=36.02, tolerance=0.05).verdict
    'reproduces'
    """

    where: str
    """The place in the source."""
    quantity: str
    """What is compared."""
    printed: float | str
    """The source's number, or its claim in a word or two."""
    recomputed: float | str | None
    """Ours, or None if it cannot be checked."""
    tolerance: float = 0.0
    """The largest difference that counts as agreement. Words must be equal."""
    relative: bool = False
    """Whether the tolerance is a fraction of the printed value."""
    reading: str = ""
    """An interpretation of the source that the agreement depends on."""
    reason: str = ""
    """Why it does not reproduce, or cannot be checked."""

    @property
    def verdict(self) -> str:
        """One of "reproduces", "reproduces under a reading", "does not reproduce" and "not checkable"."""
        if self.recomputed is None:
            return "not checkable"
        if isinstance(self.printed, str) or isinstance(self.recomputed, str):
            agrees = self.printed == self.recomputed
        else:
            agrees = abs(self.recomputed - self.printed) <= self.tolerance * (abs(self.printed) if self.relative else 1)
        if not agrees:
            return "does not reproduce"
        return "reproduces under a reading" if self.reading else "reproduces"


class Correction(NamedTuple):
    """A formula or statement that needs mending in the copy we worked from. The text is Markdown.

    Examples
    --------
    >>> rt.ledger.corrections("fu")[0]._fields
    ('where', 'printed', 'correct', 'evidence')
    """

    where: str
    """The place in the source."""
    printed: str
    """What it says."""
    correct: str
    """What works."""
    evidence: str
    """How we know."""


def quoted(values: ArrayLike, *texts: str) -> None:
    """Raise ``AssertionError`` unless the ``values`` round to the ``texts`` that a chapter's prose quotes.

    Examples
    --------
    >>> rt.ledger.quoted([551.23, 5.979e-6], "551.2", "5.98e-6")
    >>> rt.ledger.quoted(36.02, "36.1")
    Traceback (most recent call last):
    AssertionError: The text says 36.1, but the value is 36.02.
    """
    for value, text in zip(np.ravel(values), texts, strict=True):
        number = Decimal(text.replace(",", "").replace("−", "-"))
        if not abs(value - float(number)) <= 0.51 * 10.0 ** int(number.as_tuple().exponent):
            raise AssertionError(f"The text says {text}, but the value is {value:.8g}.")
