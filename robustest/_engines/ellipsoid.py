"""The estimate of a method that returns a set of states."""

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.errors import ModelError
from .._core.linalg import Array, Mask, unit_diagonal
from .estimator import Estimate


class SetEstimate(Estimate):
    """An ellipsoid at each step: the states x with ``(x - center)ᵀ shape⁻¹ (x - center) ≤ radius_squared``.

    Attributes
    ----------
    center : (..., n)
        The method's point estimate: ``filtered`` if it has one, otherwise ``predicted``. NaN where the data leave
        the set unbounded.
    shape : (..., n, n)
        Positive semidefinite, and singular if the ellipsoid is flat. It is not a covariance.
    radius_squared : (...)
        Depends on the data. Negative where the set is empty.
    empty : (...)
        True where no state fits the data, which proves that the model or its constraint is wrong.

    Examples
    --------
    >>> constant = rt.Model(F=1, H=1, Q=0, R=1)
    >>> estimate = rt.set_fir(constant, rt.QuadraticConstraint(Ex=0, budget=4), horizon=2).run([1, 3, 9, 9])
    >>> estimate.radius_squared.round(6).tolist()
    [nan, 4.0, 2.0, -14.0]
    >>> estimate.contains([2.5]).tolist()
    [True, True, True, False]
    """

    @property
    def center(self) -> Array:
        return self.filtered if "filtered" in self._values else self.predicted

    @property
    def empty(self) -> Mask:
        return self.radius_squared < 0

    def contains(self, x: ArrayLike) -> Mask:
        """Whether each set holds ``x``, up to rounding. ``x`` is one state, or has the shape of ``center``.

        An empty set holds no state. Where the set is unbounded no state is ruled out, and the answer is True.
        """
        center, x = self.center, np.atleast_1d(checks.real_array("x", x))
        n, unbounded = center.shape[-1], np.isnan(self.radius_squared)
        if n == 1 and x.shape == center.shape[:-1]:
            x = x[..., None]
        if x.shape != center.shape[-x.ndim :]:
            raise ModelError(f"x has shape {x.shape}, but it must have shape {center.shape}, or ({n},) for one state.")
        center = np.nan_to_num(center)
        rounding = 1e-12 * np.maximum(np.abs(x), np.abs(center))
        extent = np.nan_to_num(np.maximum(self.radius_squared, 0)[..., None, None] * self.shape)
        extent, size = unit_diagonal(extent + rounding[..., None] ** 2 * np.eye(n))
        offset = ((x - center) / size)[..., None]
        level = (offset * np.linalg.solve(extent + 1e-13 * np.eye(n), offset)).sum(axis=(-2, -1))
        return unbounded | (~self.empty & (level <= 1 + 1e-9))

    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value of each state over each set, both with the shape of ``center``.

        They are NaN where the set is empty, and infinite where it is unbounded.
        """
        room = np.where(self.empty, np.nan, self.radius_squared)[..., None]
        reach = np.sqrt(room * np.diagonal(self.shape, axis1=-2, axis2=-1))
        unbounded = np.isnan(self.radius_squared)[..., None]
        return np.where(unbounded, -np.inf, self.center - reach), np.where(unbounded, np.inf, self.center + reach)
