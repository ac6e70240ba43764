"""A progress bar for long designs and sweeps."""

import os
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def progress(items: Iterable[Item], label: str, show: bool | None = None, total: int | None = None) -> Iterable[Item]:
    """``items`` with a bar on standard error: always, never, or by default once two seconds have passed."""
    if show is False or (show is None and os.environ.get("ROBUSTEST_OUTPUT")):  # a built page keeps no bars
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, delay=0 if show else 2, leave=False)
