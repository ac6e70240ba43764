"""The error's second moment, step by step."""

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, signals
from .._core.errors import ModelError
from .._core.linalg import Array, symmetrize
from .._core.model import input_matrix
from .._engines.fir import FIREstimator
from .._engines.propagate import accumulate, apply, propagate
from .._engines.recursive import RecursiveEstimator
from .dynamics import fir_error, recursive_error
from .plant import Plant
from .simulation import first


def second_moments(plant: Plant, steps: int, u: ArrayLike | None, skip: int = 0) -> Array:
    """Covariance plus squared bias, from step ``skip`` on. The bias is the error on the noise-free trajectory."""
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
            covariance = _fir(plant, estimator, *plant.covariances(mean[0]), skip)
        else:
            assert isinstance(estimator, RecursiveEstimator)
            covariance = _recursive(plant, estimator, mean[0])
        return (symmetrize(covariance) + bias[:, :, None] * bias[:, None, :])[skip:]


def _recursive(plant: Plant, estimator: RecursiveEstimator, mean: Array) -> Array:
    steps, model = len(mean), plant.model
    F, H, factor = (M if M.ndim == 2 else M[:steps] for M in (model.F, model.H, plant.factor))
    noises = factor @ factor.mT if plant.noise is None else plant.covariances(mean)[0]
    A, B, C, D, start, _ = recursive_error(plant, estimator.gains(steps), F, H)
    return C @ accumulate(A, B @ noises @ B.mT, start @ model.P0 @ start.T) @ C.mT + D @ noises @ D.mT


def _fir(plant: Plant, estimator: FIREstimator, noises: Array, states: Array, skip: int) -> Array:
    late, N, r = int(plant.which == "predicted"), estimator.horizon, len(plant.target)
    ends = np.arange(max(skip - late, 0), len(states) - late)
    filling, full = ends[ends < N - 1], ends[ends >= N - 1]
    result = np.full((len(states), r, r), np.nan)
    # Each window that is still filling has a length of its own. Full windows are taken together.
    for group in [*filling[:, None], *(full[i : i + 512] for i in range(0, len(full), 512))]:
        length = min(int(group[0]) + 1, N)
        designed = group[:1] if estimator._steps is None else group
        gains = [estimator._gains(int(end) + 1 - length, length) for end in designed]
        missing = np.full((plant.truth.n, length * plant.truth.p), np.nan)
        gain = np.array([missing if g is None else getattr(g, plant.which).y for g in gains])
        starts = group + 1 - length
        bias, _, weights = fir_error(plant, gain if len(gain) > 1 else gain[0], starts)
        weights = weights.reshape(length, -1, r, weights.shape[-1])
        used = bias.reshape(-1, bias.shape[-1]).any(axis=0)  # the other states' variances may have overflowed
        bias, prior = bias[..., used], states[starts][:, used][:, :, used]
        noise = noises[starts + np.arange(length)[:, None]]
        result[group + late] = (weights @ noise @ weights.mT).sum(axis=0) + bias @ prior @ bias.mT
    return result
