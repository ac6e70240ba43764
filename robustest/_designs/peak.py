"""The peak gain of a finite impulse response, and how to minimize it."""

from collections.abc import Callable

import numpy as np

from .._core.linalg import Array


class Peak:
    """For taps of shape (outputs, inputs * length), which hold one input's lags after another's."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._points = 2 ** int(np.ceil(np.log2(max(256, 15 * length))))  # around the circle

    def _response(self, taps: Array, points: int) -> np.ndarray:
        return np.fft.rfft(taps.reshape(len(taps), -1, self._length), points)

    def level(self, taps: Array) -> float:
        """The largest singular value over frequency."""
        T = self._response(taps, 16 * self._points)
        energy = (T.real**2 + T.imag**2).sum(axis=0)
        near = energy.sum(axis=0) >= energy.max()  # no other frequency can hold the peak
        return float(np.linalg.norm(T[..., near], 2, axis=(0, 1)).max())

    def smoothed(self, taps: Array, weight: Array, sharpness: float) -> tuple[float, Array, Array]:
        """``log(Σ λ^sharpness) / sharpness`` over the eigenvalues of ``Tᴴ weight T`` on a grid of frequencies.

        It exceeds ``log max λ`` by at most ``log(their number) / sharpness``, and stays smooth where two tie.
        Also returns its gradients by the taps and by the weight.
        """
        points = self._points * (4 if sharpness > 1e4 else 1)  # a sharper maximum would feel the grid
        response = self._response(taps, points)
        weighted = (weight @ response.reshape(len(taps), -1)).reshape(response.shape)
        energy = (response.conj() * weighted).real.sum(axis=0)
        near = np.flatnonzero(energy.sum(axis=0) >= energy.max() * np.exp(-25 / sharpness))  # the rest add nothing
        T, WT = response[..., near].transpose(2, 0, 1), weighted[..., near].transpose(2, 0, 1)
        values, vectors = np.linalg.eigh(T.conj().mT @ WT)
        top = max(values.max(), 1e-300)
        ratio = np.maximum(values / top, 0.0)
        slope = ratio ** (sharpness - 1)
        total = max((slope * ratio).sum(), 1.0)
        worst = (vectors * slope[:, None, :]) @ vectors.conj().mT / (top * total)  # the spectrum of the worst noise
        weighted[:] = 0
        weighted[..., near] = (WT @ worst).transpose(1, 2, 0)
        weighted[..., [0, -1]] *= 2  # irfft counts every other frequency twice
        by_taps = points * np.fft.irfft(weighted)[..., : self._length].reshape(taps.shape)
        return (
            np.log(top) + np.log(total) / sharpness,
            by_taps,
            np.tensordot(T @ worst, T.conj(), ([0, 2], [0, 2])).real,
        )


def least_peak(objective: Callable[[Array, float], tuple[float, Array]], z: Array) -> Array:
    """Minimize a smoothed peak, given with its gradient, by quasi-Newton steps while the smoothing is withdrawn."""
    from scipy.optimize import minimize

    options = {"maxcor": 30, "ftol": 1e-12, "gtol": 1e-8, "maxiter": 300}
    for sharpness in (30.0, 1e3, 3e4):
        z = minimize(objective, z, args=(sharpness,), jac=True, method="L-BFGS-B", options=options).x
    return z
