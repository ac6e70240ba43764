"""The extended model: every state and measurement of a window in terms of the window's first state."""

from typing import NamedTuple

import numpy as np

from .._core.errors import InfeasibleError
from .._core.linalg import Array, Mask, at
from .._core.model import Model, input_matrix


class Linear(NamedTuple):
    """The quantity ``state @ x[m] + input @ U + noise @ W``, where U and W stack u and w over the window."""

    state: Array
    input: Array
    noise: Array


class Window:
    """The samples ``start`` to ``start + length - 1`` of a model, oldest first.

    Attributes
    ----------
    seen : (length * p,)
        Which entries of the stacked measurements exist.
    Y : Linear
        The entries that exist, apart from their measurement noise.
    last, next : Linear
        The state at the last sample, and one step later.
    """

    def __init__(self, model: Model, start: int, length: int, seen: Mask | None = None) -> None:
        n, m, p, q = model.n, model.m, model.p, model.q
        self.model, self.start, self.length = model, start, length
        self.seen = np.ones(length * p, dtype=bool) if seen is None else seen.reshape(-1)
        B, first_noise = input_matrix(model), n + length * q
        state = last = np.eye(n, first_noise + length * m)
        Y = np.empty((length, p, state.shape[1]))
        with np.errstate(over="ignore", invalid="ignore"):
            for j in range(length):
                k, noise = start + j, slice(first_noise + j * m, first_noise + (j + 1) * m)
                Y[j] = at(model.H, k) @ state
                Y[j, :, noise] = at(model.D, k)
                last, state = state, at(model.F, k) @ state
                state[:, n + j * q : n + (j + 1) * q] = at(B, k)
                state[:, noise] = at(model.G, k)
        if not np.isfinite(state).all():
            raise InfeasibleError(f"The powers of F overflow over a horizon of {length}. Choose a shorter horizon.")
        self.Y, self.last, self.next = (
            Linear(M[:, :n], M[:, n:first_noise], M[:, first_noise:])
            for M in (Y.reshape(length * p, -1)[self.seen], last, state)
        )

    @property
    def complete(self) -> bool:
        return bool(self.seen.all())
