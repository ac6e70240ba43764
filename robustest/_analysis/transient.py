"""The error's second moment, step by step."""

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, signals
from .._core.errors import ModelError
from .._core.linalg import Array, at, symmetrize
from .._core.model import input_matrix
from .._engines.fir import FIREstimator
from .._engines.propagate import apply, propagate
from .._engines.recursive import RecursiveEstimator
from .dynamics import fir_error, recursive_error
from .plant import Plant
from .simulation import first


def second_moments(plant: Plant, steps: int, u: ArrayLike | None) -> Array:
    """Covariance plus squared bias. The bias is the error on the noise-free trajectory."""
    truth, estimator = plant.truth, plant.estimator
    checks.within(steps, plant.steps, "The true system")
    checks.within(steps, estimator._steps, "The estimator")
    if u is not None and truth.q != estimator.model.q:
        raise ModelError(f"The truth has {truth.q} inputs, but the estimator was designed for {estimator.model.q}.")
    inputs = signals.inputs(truth, u, steps, None)
    mean, bias = np.zeros((1, steps, truth.n)), np.zeros((steps, len(plant.target)))
    if u is not None or truth.x0.any() or estimator.model.x0.any():
        drive = apply(first(input_matrix(truth), steps), inputs)
        mean = propagate(first(truth.F, steps), truth.x0[None], drive)[:, :-1]
        known = np.zeros((1, steps, estimator.model.q)) if u is None else inputs
        estimates = estimator._run(apply(first(truth.H, steps), mean), known, None)[plant.which]
        bias = mean[0] @ plant.target[:, : truth.n].T - estimates[0] @ plant.readout.T
    with np.errstate(over="ignore", invalid="ignore"):  # the plant's own variance may overflow and not matter
        if isinstance(estimator, FIREstimator):
            covariance = _fir(plant, estimator, *plant.covariances(mean[0]))
        else:
            assert isinstance(estimator, RecursiveEstimator)
            covariance = _recursive(plant, estimator, mean[0])
        return symmetrize(covariance) + bias[:, :, None] * bias[:, None, :]


def _recursive(plant: Plant, estimator: RecursiveEstimator, mean: Array) -> Array:
    steps, model = len(mean), plant.model
    F, H, factor = (M if M.ndim == 2 else M[:steps] for M in (model.F, model.H, plant.factor))
    noises = factor @ factor.mT if plant.noise is None else plant.covariances(mean)[0]
    A, B, C, D, start, _ = recursive_error(plant, estimator.gains(steps), F, H)
    return C @ _accumulate(A, B @ noises @ B.mT, start @ model.P0 @ start.T) @ C.mT + D @ noises @ D.mT


def _accumulate(A: Array, W: Array, start: Array) -> Array:
    """``P[0..T-1]`` from ``P[k+1] = A[k] P[k] A[k]ᵀ + W[k]``, by merging pairs of steps."""
    P = np.empty_like(W)
    P[0] = start
    if len(A) < 16:
        for k in range(len(A) - 1):
            P[k + 1] = A[k] @ P[k] @ A[k].T + W[k]
        return P
    if len(A) % 2:
        P[:-1] = _accumulate(A[:-1], W[:-1], start)
        P[-1] = A[-2] @ P[-2] @ A[-2].T + W[-2]
        return P
    even, odd = A[::2], A[1::2]
    P[::2] = _accumulate(odd @ even, odd @ W[::2] @ np.ascontiguousarray(odd.mT) + W[1::2], start)
    P[1::2] = even @ P[::2] @ np.ascontiguousarray(even.mT) + W[::2]
    return P


def _fir(plant: Plant, estimator: FIREstimator, noises: Array, states: Array) -> Array:
    late = int(plant.which == "predicted")
    result = np.full((len(states), len(plant.target), len(plant.target)), np.nan)
    constant = plant.model.steps is None and estimator._steps is None
    for end in range(len(states) - late):
        length = min(end + 1, estimator.horizon)
        start = end + 1 - length
        if not (constant and start):
            gains = estimator._gains(start, length)
            error = None if gains is None else fir_error(plant, getattr(gains, plant.which).y, start)
        if error is not None:
            bias, _, weights = error
            used = bias.any(axis=0)
            result[end + late] = (weights @ noises[start : end + 1] @ weights.mT).sum(axis=0)
            result[end + late] += bias[:, used] @ at(states, start)[np.ix_(used, used)] @ bias[:, used].T
    return result
