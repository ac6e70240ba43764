"""A progress bar for long designs and sweeps."""

import os
import sys
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def progress(items: Iterable[Item], label: str, show: bool | None = None, total: int | None = None) -> Iterable[Item]:
    """``items`` with a progress bar: always, never, or by default once two seconds have passed."""
    if show is False or (show is None and os.environ.get("ROBUSTEST_OUTPUT")):  # a built page keeps no bars
        return items
    from tqdm import tqdm

    notebook = "ipykernel" in sys.modules
    if show is None and not notebook and not (sys.stderr and sys.stderr.isatty()):  # nor does a log file
        return items
    file = sys.stdout if notebook else sys.stderr  # a notebook shows standard error as a warning
    return tqdm(items, desc=label, total=total, delay=0 if show else 2, leave=False, file=file)
