"""How a self-checking exercise is declared."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np


class Exercise(NamedTuple):
    name: str  # of the function that the student writes
    chapter: str  # the stem of the chapter's file
    problem: Callable[[np.random.Generator], tuple[Any, ...]]  # draws the arguments of one trial
    answer: Callable[..., Any]  # a number, an array or a tuple of them
    mistakes: Mapping[str, Callable[..., Any]]  # a hint, and a wrong answer that earns it
    tolerance: float = 1e-6  # relative to the largest entry of each result
