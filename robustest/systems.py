"""The example systems that recur through the book."""

import numpy as np

from ._core import checks
from ._core.model import Model
from ._core.uncertainty import Multiplicative, NormBounded, QuadraticConstraint

__all__ = ["fu", "interceptor", "radar", "sayed", "spiral"]


def fu(bound: float = 0.3) -> tuple[Model, NormBounded]:
    """Fu's benchmark: ``F[1, 1]`` is off by up to ``bound``. The signal wanted is the first state.

    The paper's nominal row uses 0.3 and its designs use 0.09.

    Examples
    --------
    >>> model, uncertainty = rt.systems.fu()
    >>> uncertainty.apply(model, 1).F.tolist()
    [[0.0, -0.5], [1.0, 1.3]]
    """
    model = Model(F=[[0.0, -0.5], [1.0, 1.0]], G=[-6, 1], H=[-100, 10], Q=1, R=1)
    return model, NormBounded(M=[0, checks.number("bound", bound, at_least=0) / 0.03], Ef=[0, 0.03])


def sayed(bound: float = 0.099) -> tuple[Model, NormBounded]:
    """Sayed's plant: two slow states, of which only the difference is measured. ``F[0, 1]`` is off by up to ``bound``.

    Examples
    --------
    >>> model, uncertainty = rt.systems.sayed()
    >>> uncertainty.M.round(6).tolist()
    [[0.0198], [0.0]]
    """
    model = Model(F=[[0.9802, 0.0196], [0, 0.9802]], H=[1, -1], Q=[[1.9608, 0.0195], [0.0195, 1.9605]], R=1)
    return model, NormBounded(M=[checks.number("bound", bound, at_least=0) / 5, 0], Ef=[0, 5])


def radar(process_std: float = 12.0, measurement_std: float = 10.0) -> Model:
    """López Solórzano's radar: range (m) and speed (m/s) of a car, with the range measured every 0.025 s.

    ``process_std`` is in m/s and ``measurement_std`` in m.

    Examples
    --------
    >>> rt.systems.radar().Q.tolist()
    [[144.0]]
    """
    Q = checks.number("process_std", process_std, at_least=0) ** 2
    R = checks.number("measurement_std", measurement_std, at_least=0) ** 2
    return Model(F=[[1.0, 0.025], [0.0, 1.0]], G=[0.025, 1], H=[1, 0], Q=Q, R=R)


def interceptor(leak: float = 1.0, distance: float = 15000.0, spread: float = 0.3) -> tuple[Model, Multiplicative]:
    """The MED99 tracking example: lateral miss (m) and its rate (m/s), from a bearing times the measured range.

    ``leak`` is the diagonal of ``F``, ``distance`` the range in m, and ``spread`` the relative standard deviation of
    the range. The signal wanted is the second state.

    Examples
    --------
    >>> model, noise = rt.systems.interceptor(leak=0.9995)
    >>> model.R.tolist(), noise.H.tolist()
    ([[225.0]], [[0.3, 0.0]])
    """
    leak, dt = checks.number("leak", leak), 0.025
    R = (0.001 * checks.number("distance", distance, above=0)) ** 2
    model = Model(F=[[leak, dt], [0, leak]], G=[dt**2 / 2, dt], H=[1, 0], Q=1, R=R, P0=0)
    return model, Multiplicative(H=[checks.number("spread", spread, at_least=0), 0])


def spiral(bound: float = 0.1) -> tuple[Model, QuadraticConstraint]:
    """A slowly growing oscillation with an input, and an uncertainty of relative size ``bound``.

    Examples
    --------
    >>> model, constraint = rt.systems.spiral()
    >>> constraint.Ex.tolist()
    [[0.1, 0.05]]
    """
    bound = checks.number("bound", bound, at_least=0)
    model = Model(F=[[0.9, 0.5], [-0.5, 0.9]], B=[0, 1], G=[0, 1], H=[1, 0], Q=1, R=1, x0=[1, 0])
    return model, QuadraticConstraint(Ex=bound * np.array([1, 0.5]), Eu=0.5 * bound)
