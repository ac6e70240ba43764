"""The unbiased FIR filter."""

import numpy as np

from .._core.model import Model
from .._engines.fir import FIREstimator, WindowGains, taps
from .._engines.window import Window


class _UFIR(FIREstimator):
    def _design(self, window: Window) -> WindowGains | None:
        size = np.linalg.norm(window.Y.state, axis=0)
        if not size.all() or np.linalg.matrix_rank(window.Y.state / size) < self.model.n:
            return None
        fit = np.linalg.pinv(window.Y.state / size) / size[:, None]
        filtered, predicted = (taps(window, t.state @ fit, t) for t in (window.last, window.next))
        return WindowGains(filtered, predicted)


def ufir(model: Model, horizon: int) -> FIREstimator:
    return _UFIR(model, "UFIR filter", horizon)
