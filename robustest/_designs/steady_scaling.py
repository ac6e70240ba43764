"""The constant scaling that gives the finite-horizon filter its least bound in steady state."""

import math

import numpy as np
from scipy.linalg import solve_discrete_are

from .._analysis.stage import Stage
from .._core.errors import InfeasibleError
from .._core.linalg import Array, spectral_radius


def _fixed_point(stage: Stage, lam: float, d: Array) -> Array | None:
    """The stabilizing fixed point of ``stage.move``, found in the state units ``d``, or None if there is none.

    The inflation acts as one more measurement, of what Δ sees, whose noise has the negative variance ``-lam``.
    """
    (A, N, M, Ef, Eg), n = stage, len(d)
    rows = np.vstack([A, Ef]) * d
    noise = np.block([[N, math.sqrt(lam) * M], [Eg, np.zeros((len(Ef), M.shape[1]))]])
    W = noise @ noise.T
    W[len(A) :, len(A) :] -= lam * np.eye(len(Ef))
    unit = np.concatenate([d, np.sqrt((rows[n:] ** 2).sum(axis=1) + np.abs(W.diagonal()[n:]))])
    unit[unit == 0] = 1.0
    rows, W = rows / unit[:, None], W / np.outer(unit, unit)
    try:
        X = solve_discrete_are(rows[:n].T, rows[n:].T, W[:n, :n], W[n:, n:], s=W[:n, n:])
        P, slack = X * np.outer(d, d), 1e-7 * np.abs(X).max()
        if np.linalg.eigvalsh(X)[0] < -slack or stage.least_lam(P)[0] >= lam:
            return None
        move = stage.move(P, lam)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return P if np.abs((move.P - P) / np.outer(d, d)).max() <= slack and spectral_radius(move.T) < 1 else None


def best_constant(sensed: Stage, plant: Stage, L: Array, d: Array) -> tuple[float, float]:
    """The best ``lam = 1 / τ``, and the fraction of its limit that this τ is in steady state."""
    from scipy.optimize import minimize_scalar

    typical = plant.least_lam(np.diag(d**2))[0]
    if typical == 0:
        return 0.0, 1.0

    def state(x: float) -> Array | None:
        return _fixed_point(plant, math.exp(x), d)

    def cost(x: float) -> float:
        P = _fixed_point(sensed, math.exp(x), d)
        return 1e3 if P is None else math.log(max(np.trace(L @ P @ L.T), 1e-300))

    low = math.log(typical) - 20
    high = next((x for x in low + np.arange(20, 60, 2) if state(x) is not None), None)
    if high is not None:
        while high - low > 1e-4:  # every larger lam is admissible too
            middle = (low + high) / 2
            low, high = (middle, high) if state(middle) is None else (low, middle)
        edge = high + 1e-3  # on the edge itself the recursion would converge very slowly
        grid = edge + np.arange(31.0)
        nearest = min(grid, key=cost)
        found = minimize_scalar(cost, bounds=(max(edge, nearest - 1), nearest + 1), method="bounded")
        if found.fun < 1e3 and (Pi := state(found.x)) is not None:
            return math.exp(found.x), max(plant.least_lam(Pi)[0] / math.exp(found.x), 1e-12)
    raise InfeasibleError(
        "No constant tau has a steady state. The states that Δ acts on must be quadratically stable, and the others "
        f"detectable; F has spectral radius {spectral_radius(sensed.A[: len(d)]):.6g}. Reduce the uncertainty, or "
        "design for a finite number of steps with window=None."
    )
