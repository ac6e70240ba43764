"""Small matrix routines. Each treats states of very different size alike."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_are

from .errors import InfeasibleError

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]


def at(M: Array, k: Any) -> Array:
    """The matrix in force at step ``k``, whether or not ``M`` has a time axis."""
    return M[k] if M.ndim == 3 else M


def symmetrize(M: Array) -> Array:
    return (M + M.mT) / 2


def right_solve(M: Array, S: Array) -> Array:
    """``M S⁻¹``."""
    return np.asarray(np.linalg.solve(S.mT, M.mT).mT)


def blocks(rows: list[list[Array]]) -> Array:
    """``np.block`` for matrices of which only some have leading axes."""
    lead = np.broadcast_shapes(*(M.shape[:-2] for row in rows for M in row))
    return np.block([[np.broadcast_to(M, lead + M.shape[-2:]) for M in row] for row in rows])


def unit_diagonal(S: Array) -> tuple[Array, Array]:
    """``(C, d)`` with ``S = diag(d) C diag(d)``, where each diagonal entry of ``C`` is 1, -1 or 0."""
    d = np.sqrt(np.abs(np.diagonal(S, axis1=-2, axis2=-1)))
    d = np.where(d > 0, d, 1.0)
    return S / (d[..., :, None] * d[..., None, :]), d


def root(S: Array) -> Array:
    """A square factor ``C`` with ``C Cᵀ = S``, for semidefinite ``S``."""
    try:
        return np.linalg.cholesky(S).astype(float, copy=False)
    except np.linalg.LinAlgError:
        C, d = unit_diagonal(S)
        values, vectors = np.linalg.eigh(C)
        values = np.where(values > 1e-15 * S.shape[-1], values, 0.0)
        return d[..., :, None] * vectors * np.sqrt(values)[..., None, :]


def is_definite(S: Array, margin: float = 1e-13) -> bool:
    """Whether symmetric ``S`` is positive definite, judged after scaling to a unit diagonal."""
    return bool(np.isfinite(S).all() and (np.linalg.eigvalsh(unit_diagonal(S)[0]) > margin).all())


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def bounded(P: Array) -> Array:
    """A recursion's covariance or weight, unless it is about to overflow and turn the estimates into NaN."""
    if not (size := P.max()) < 1e250:
        raise InfeasibleError(
            f"The filter's P has grown to {size:.3g} and is about to overflow: an unstable mode of F has gone "
            "unmeasured for too long. Split the data at long gaps, or add a sensor if (F, H) is not detectable."
        )
    return P


def agree(new: Array, old: Array, tolerance: float) -> bool:
    """Whether two iterates agree. Entry (i, j) of a square matrix is also measured against its diagonal."""
    size = np.abs(new)
    if new.ndim >= 2 and new.shape[-1] == new.shape[-2]:
        d = np.sqrt(size.diagonal(0, -2, -1))
        size = np.maximum(size, d[..., :, None] * d[..., None, :])
    return new.shape == old.shape and bool((np.abs(new - old) <= tolerance * size).all())


def lyapunov(A: Array, W: Array) -> Array:
    """The solution of ``P = A P Aᵀ + W`` for stable ``A``.

    Summing the series by doubling keeps ``P`` semidefinite and, unlike a Schur method, ignores the states' units.
    """
    P = W
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(64):
            previous, P, A = P, P + A @ P @ A.T, A @ A
            if np.isfinite(P).all() and np.abs(A).max(initial=0.0) < 1e-6 and agree(P, previous, 1e-16):
                return symmetrize(P)
    raise InfeasibleError("The covariance has no steady state, because the system is not stable.")


def riccati(F: Array, H: Array, Q: Array, R: Array, S: Array, *, balanced: bool = True) -> Array | None:
    """SciPy's solution of the predictor's Riccati equation with the cross term S, unchecked; None if it finds none.

    On slow plants the real QZ algorithm often refuses to swap two blocks. The complex one has no blocks to swap.
    """
    for kind in (float, complex):
        with suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings(action="ignore"):
            return np.array(solve_discrete_are(F.T.astype(kind), H.T, Q, R, s=S, balanced=balanced).real)
    return None


def feeding(F: Array, C: Array) -> Mask:
    """The states that ``C x`` ever depends on, from the pattern of zeros alone. Either matrix may have a time axis."""
    n = F.shape[-1]
    found, feeds = np.array(C.reshape(-1, n).any(axis=0)), np.array(F.reshape(-1, n, n).any(axis=0))
    for _ in range(n):
        found |= feeds[found].any(axis=0)
    return found


def visible(F: Array, C: Array) -> Array:
    """Orthonormal rows that span all that ``C x`` ever depends on. Divide out the states' units first."""
    basis = C
    for _ in range(len(F) + 1):
        _, sizes, basis = np.linalg.svd(basis, full_matrices=False)
        kept = basis[sizes > 1e-12 * sizes.max(initial=0.0)]
        basis = np.vstack([kept, kept @ F])
    return kept


def state_scale(F: Array, drive: Array, H: Array | None = None) -> Array:
    """A typical size for each state of ``x[k+1] = F x[k] + drive η[k]``, with η unit white noise.

    Dividing by it gives coordinates that do not depend on the user's units. A state that the noise never
    reaches takes its size from its effect on the other states and on the (whitened) outputs ``H x``.
    """
    F = F / max(1.0, spectral_radius(F))
    variance = np.zeros(len(F))
    for _ in F:
        variance += (drive**2).sum(axis=1)
        drive = F @ drive
    scale = np.sqrt(variance)
    for _ in F:
        known = scale > 0
        effect = np.vstack([F[known] / scale[known, None], *([] if H is None else [H])])
        influence = np.linalg.norm(effect, axis=0)
        found = ~known & (influence > 0)
        if not found.any():
            break
        scale[found] = 1 / influence[found]
    return np.where(scale > 0, scale, 1.0)
