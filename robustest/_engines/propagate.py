"""Evaluate ``s[k+1] = A[k] s[k] + d[k]`` in blocks, so that NumPy and not Python loops over time."""

import math

import numpy as np

from .._core.linalg import Array


def apply(M: Array, x: Array) -> Array:
    """``M x`` along the last axis of ``x``, for one matrix or one per step."""
    if M.ndim == 2:
        rows = x.reshape(math.prod(x.shape[:-1]), x.shape[-1])
        return np.dot(rows, M.T).reshape(*x.shape[:-1], len(M))
    return np.einsum("...ij,...j->...i", M, x, optimize=False)


def propagate(A: Array, start: Array, drive: Array) -> Array:
    """The states ``s[0..T]``, shape (runs, T + 1, n), from ``start`` (runs, n) and ``drive`` (runs, T, n).

    ``A`` is one matrix, or has shape (runs or 1, T, n, n).
    """
    runs, steps, n = drive.shape
    if steps >= 48 and runs:
        with np.errstate(over="ignore", invalid="ignore"):
            states = _constant(A, start, drive) if A.ndim == 2 else _varying(A, start, drive) if runs < 32 else None
        if states is not None:
            return states
    states = np.empty((steps + 1, runs, n))
    states[0] = start
    states[1:] = drive.swapaxes(0, 1)
    for k in range(steps):
        states[k + 1] += apply(A if A.ndim == 2 else A[0, k] if len(A) == 1 else A[:, k], states[k])
    return np.ascontiguousarray(states.swapaxes(0, 1))


def _cut(sequence: Array, length: int) -> Array:
    """(runs, T, ...) as (runs, blocks, length, ...), with at least one step of zero padding."""
    runs, steps, *rest = sequence.shape
    padded = np.empty((runs, (steps // length + 1) * length, *rest))
    padded[:, :steps] = sequence
    padded[:, steps:] = 0.0
    return padded.reshape(runs, -1, length, *rest)


def _constant(A: Array, start: Array, drive: Array) -> Array | None:
    """Within a block the response is one product with a block Toeplitz matrix. None if the powers overflow."""
    runs, steps, n = drive.shape
    length = 16 if n <= 4 else 8 if n <= 16 else 4
    powers = np.zeros((length + 2, n, n))  # the last stays zero
    powers[0] = np.eye(n)
    for j in range(length):
        powers[j + 1] = A @ powers[j]
    if not np.isfinite(powers).all():
        return None
    lag = np.maximum(np.arange(length + 1)[:, None] - np.arange(length) - 1, -1)
    toeplitz = powers[lag].swapaxes(1, 2).reshape(-1, length * n)
    cut = _cut(drive, length).reshape(runs, -1, length * n)
    starts = propagate(powers[length], start, apply(toeplitz[-n:], cut)[:, :-1])
    states = apply(toeplitz[:-n], cut)
    states += apply(powers[:length].reshape(-1, n), starts)
    return states.reshape(runs, -1, n)[:, : steps + 1]


def _varying(A: Array, start: Array, drive: Array) -> Array | None:
    """All blocks advance together, once to find where each starts and once from there."""
    runs, steps, n = drive.shape
    length = min(64, math.isqrt(steps))
    A, drive = (np.ascontiguousarray(np.moveaxis(_cut(M, length), 2, 0)) for M in (A, drive))
    across, response = A[0], drive[0]
    for j in range(1, length):
        across, response = A[j] @ across, apply(A[j], response) + drive[j]
    if not np.isfinite(across).all():
        return None
    states = np.empty_like(drive)
    states[0] = propagate(across[:, :-1], start, response[:, :-1])
    for j in range(length - 1):
        states[j + 1] = apply(A[j], states[j]) + drive[j]
    return np.moveaxis(states, 0, 2).reshape(runs, -1, n)[:, : steps + 1]
