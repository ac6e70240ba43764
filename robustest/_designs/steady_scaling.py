"""The constant scaling that gives the finite-horizon filter its least bound in steady state."""

import math

import numpy as np

from .._analysis.stage import Stage
from .._core.errors import InfeasibleError
from .._core.indefinite import Indefinite, best_scaling
from .._core.linalg import Array, spectral_radius

_ROOM = 1.001  # the best τ often lies on the edge of those admissible, where the recursion would converge very slowly


def _fixed_point(stage: Stage, tau: float) -> Array | None:
    """The stabilizing fixed point of ``stage.move``, or None if there is none."""
    (A, N, M, Ef, Eg), n, up = stage, stage.A.shape[1], math.sqrt(tau)
    noise = np.block([[N, M / up], [up * Eg, np.zeros((len(Ef), M.shape[1]))]])
    return Indefinite(A[:n], np.vstack([A[n:], up * Ef]), noise, len(A) - n).steady()


def best_constant(sensed: Stage, plant: Stage, L: Array, scale: Array) -> tuple[float, float]:
    """The best ``lam = 1 / τ``, and the fraction of its limit that this τ is in steady state."""
    typical = plant.least_lam(np.diag(scale**2))[0]
    if typical == 0:
        return 0.0, 1.0

    def cost(tau: float) -> float:
        P = None if _fixed_point(plant, _ROOM * tau) is None else _fixed_point(sensed, tau)
        return math.inf if P is None else float(np.trace(L @ P @ L.T))

    tau = best_scaling(cost, 1 / typical)
    if tau is None or (Pi := _fixed_point(plant, tau)) is None:
        raise InfeasibleError(
            "No constant tau has a steady state. The states that Δ acts on must be quadratically stable, and the "
            f"others detectable; F has spectral radius {spectral_radius(sensed.A[: len(scale)]):.6g}. Reduce the "
            "uncertainty, or design for a finite number of steps with window=None."
        )
    return 1 / tau, max(tau * plant.least_lam(Pi)[0], 1e-12)
