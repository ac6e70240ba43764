"""The stochastic H∞ filter, for a plant with white noise in its matrices."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.judge import h2_norm, hinf_norm
from .._analysis.plant import mean_square_operator
from .._analysis.stochastic import scatter
from .._core import checks
from .._core.errors import InfeasibleError, ModelError
from .._core.linalg import Array, Mask, blocks, root, spectral_radius
from .._core.model import Model, input_matrix, natural_scale, noise_factor, require, signal_matrix
from .._core.uncertainty import Multiplicative
from .._engines.estimator import Estimate, Estimator, Stream
from .._engines.recursive import FixedGains
from .._engines.schedule import Gains
from .stochastic_lmi import Design, Vertex, design_filter

_NAME = "stochastic H∞ filter"
_MOST_STATES = 12
_MOST_WORK = 2_000  # the number of LMIs times the cube of the number of states
_Item = TypeVar("_Item")


class _Polytope:
    """The vertices of a design, checked."""

    def __init__(self, model: Model | Sequence[Model], noise: Multiplicative | Sequence[Multiplicative]) -> None:
        models, noises = _listed("model", model, Model), _listed("noise", noise, Multiplicative)
        count = max(len(models), len(noises))
        if {len(models), len(noises)} - {1, count}:
            raise ModelError(
                f"There are {len(models)} models and {len(noises)} noises. Give one of each per vertex, or one for all."
            )
        self.models, self.noises = models * (count // len(models)), noises * (count // len(noises))
        if len(sizes := {(each.n, each.m, each.p, each.q) for each in models}) > 1:
            raise ModelError(f"Every vertex must have the same sizes (n, m, p, q), but they are {sorted(sizes)}.")
        for each, its_noise in zip(self.models, self.noises, strict=True):
            require(each, f"The {_NAME}", constant=True)
            if its_noise._fit(each)[-1] is not None:
                raise ModelError(f"The {_NAME} needs constant noise matrices. Give their extremes as vertices.")
        if _differ(noises, "correlation"):
            found = [each.correlation for each in noises]
            raise ModelError(f"Every vertex must have the same correlation, but they have {found}.")
        if _differ(models, "Q") and (_differ(models, "G", "D") or _differ(noises, "G")):
            raise ModelError("The vertices differ both in Q and in G or D. Set Q = 1 and put its root into G and D.")

    def model(self, weights: Array) -> Model:
        """The model at these weights. Standard deviations are mixed, not variances."""
        mixed: dict[str, Any] = {"x0": np.mean([each.x0 for each in self.models], axis=0)}
        mixed["P0"] = np.mean([each.P0 for each in self.models], axis=0)
        for name in "FHGDBQR":
            if _differ(self.models, name):
                corners = np.array([getattr(each, name) for each in self.models])
                M = np.tensordot(weights, root(corners) if name in "QR" else corners, 1)
                mixed[name] = M @ M.mT if name in "QR" else M
        return self.models[0].replace(**mixed)


def _listed(name: str, value: Any, kind: type[_Item]) -> list[_Item]:
    if not isinstance(value, list | tuple):
        checks.instance(name, value, kind)
        return [value]
    if not value:
        raise ModelError(f"{name} is empty. Give one rt.{kind.__name__}, or one for each vertex.")
    for i, item in enumerate(value):
        checks.instance(f"{name}[{i}]", item, kind)
    return list(value)


def _differ(items: Sequence[Any], *names: str) -> bool:
    return any(not np.array_equal(getattr(item, name), getattr(items[0], name)) for item in items for name in names)


def _gains(F: Array, H: Array, B: Array, Af: Array, Bf: Array, readout: Array) -> Gains:
    """The state is (estimate, f), with ``estimate = mean + readout @ f``.

    ``Af`` is not ``F - Bf H``, so an input or an initial mean would bias f. The mean therefore follows the model
    by itself, and f sees only the measurement's departure from it.
    """
    n, coast = len(readout), Af + Bf @ H
    A = blocks([[F, readout @ coast - F @ readout], [np.zeros((n, n)), coast]])
    return Gains(A, blocks([[readout @ Bf], [Bf]]), blocks([[H, H - H @ readout]]), blocks([[B], [0 * B]]))


class _Certified(Estimator):
    """What a design promises, and the matrices that the chapter derives."""

    _filters = False
    _shown = ("gamma", "variance_bound")
    _needs_every_sample = "level gamma"

    def _adopt(self, design: Design, L: Array, exact_mean: bool) -> None:
        self.gamma, self.variance_bound = design.gamma, design.variance_bound
        self.Af, self.Bf, self.Cf, self.storage = design.Af, design.Bf, L @ design.readout, design.storage
        self._needs_zero_input = "" if exact_mean else "level gamma"


class _Fixed(_Certified, FixedGains):
    def __init__(self, model: Model, design: Design, L: Array, exact_mean: bool) -> None:
        gains = _gains(model.F, model.H, input_matrix(model), design.Af, design.Bf, design.readout)
        super().__init__(model, _NAME, gains)
        self._signal = L, np.hstack([L, 0 * L])
        self._adopt(design, L, exact_mean)


class _Scheduled(_Certified):
    def __init__(self, polytope: _Polytope, center: Model, design: Design, L: Array, exact_mean: bool) -> None:
        super().__init__(center, f"scheduled {_NAME}")
        self._polytope, self._design, self._L = polytope, design, L
        self._adopt(design, L, exact_mean)

    def at(self, weights: ArrayLike) -> _Fixed:
        """The filter for these weights of the vertices: one row, or one row per sample."""
        mix = self._weights(weights, (1, 2))
        design = self._design._replace(Af=np.tensordot(mix, self.Af, 1), Bf=np.tensordot(mix, self.Bf, 1))
        return _Fixed(self._polytope.model(mix), design, self._L, not self._needs_zero_input)

    def stream(self) -> "_ScheduledStream":
        return _ScheduledStream(self)

    def _run(self, y: Array, u: Array, seen: Mask | None) -> dict[str, Any]:
        raise ModelError("A scheduled filter needs the weights of the vertices. Use estimator.at(weights).run(y).")

    def _weights(self, weights: ArrayLike | None, ranks: tuple[int, ...]) -> Array:
        count = len(self.Af)
        if weights is None:
            raise ModelError(f"A scheduled filter needs weights: {count} numbers, one for each vertex.")
        mix = checks.real_array("weights", weights)
        if mix.ndim not in ranks or mix.shape[-1] != count or not mix.size:
            allowed = " or ".join([f"({count},)", f"(T, {count})"][: len(ranks)])
            raise ModelError(f"weights has shape {mix.shape}, but with {count} vertices it must have shape {allowed}.")
        rows = np.atleast_2d(mix)
        if (outside := np.flatnonzero((rows < -1e-6).any(axis=1) | (np.abs(rows.sum(axis=1) - 1) > 1e-6))).size:
            raise ModelError(
                f"Weights must be at least 0 and sum to 1, but row {outside[0]} is {rows[outside[0]].tolist()}. "
                "The guarantee ends at the polytope: widen it, or clip the parameter."
            )
        return mix


class _ScheduledStream(Stream):
    _estimator: _Scheduled

    def __init__(self, estimator: _Scheduled) -> None:
        super().__init__(estimator)
        self._state = np.pad(estimator.model.x0, (0, estimator.model.n))
        plants = [(each.F, each.H, input_matrix(each)) for each in estimator._polytope.models]
        self._corners = [*map(np.array, zip(*plants, strict=True)), estimator.Af, estimator.Bf]

    def step(self, y: ArrayLike | None, u: ArrayLike | None = None, *, weights: ArrayLike | None = None) -> Estimate:
        """As ``Stream.step``, with the ``weights`` of the vertices at this sample."""
        self._mix = self._estimator._weights(weights, (1,))
        return super().step(y, u)

    @property
    def prediction(self) -> Array:
        return self._state[: self._estimator.model.n].copy()

    def _advance(self, y: Array, u: Array, seen: Mask | None) -> dict[str, Any]:
        F, H, B, Af, Bf = (np.tensordot(self._mix, M, 1) for M in self._corners)
        gains, predicted = _gains(F, H, B, Af, Bf, self._estimator._design.readout), self.prediction
        innovation = (y - gains.H @ self._state) * (1 if seen is None else seen)
        self._state = gains.A @ self._state + gains.K @ innovation + gains.B @ u
        return {"predicted": predicted, "signal": self._estimator._L @ predicted}


def _require_practical(n: int, vertices: int, scheduled: bool) -> None:
    checks.count(f"The number of states of a {_NAME}", n, limit=_MOST_STATES)
    count, limit = vertices * (vertices + 1) // 2 if scheduled else vertices, _MOST_WORK // max(n, 3) ** 3
    if count > limit:
        raise ModelError(
            f"{vertices} vertices need {count} LMIs, above the practical limit of {limit} for {n} states. "
            "Enclose the models in a polytope with fewer vertices."
        )


def _require_stable(vertices: list[Vertex], n: int) -> None:
    for i, (S, N) in enumerate(vertices):
        if (growth := spectral_radius(mean_square_operator(S[:n, :n], N[0, :n, :n]))) < 1 - 1e-9:
            continue
        remedy = f"Add a leak: design with {0.999 / growth**0.5:.4g} * F, say, and judge the filter on the true plant."
        if N[0, :n].any():
            remedy = "Add a leak, which moves the eigenvalues of F toward 0, or reduce the noise in F."
        raise InfeasibleError(
            f"{'The plant' if len(vertices) == 1 else f'Vertex {i}'} is not mean-square stable: its second moment "
            f"is multiplied by {growth:.6g} a step, and the {_NAME} needs less than 1. {remedy}"
        )


def _in_users_units(polytope: _Polytope, center: Model, L: Array, gamma: float | None, scheduled: bool) -> Design:
    """Divide out the units of the states and measurements, design, and put them back."""
    n, d = center.n, natural_scale(center)
    plants = np.array([np.hstack([np.vstack([each.F, each.H]), noise_factor(each)]) for each in polytope.models])
    noises = np.array([scatter(*pair) for pair in zip(polytope.models, polytope.noises, strict=True)])
    columns = np.append(d, np.ones(center.m + center.p))
    e = np.linalg.norm((plants * columns)[:, n:], axis=2).max(axis=0)
    e[e == 0] = 1.0
    scale = columns / np.append(d, e)[:, None]
    vertices = [Vertex(S * scale, N * scale) for S, N in zip(plants, noises, strict=True)]
    _require_stable(vertices, n)
    design = design_filter(vertices, L * d, gamma, scheduled)
    Af, Bf = d[:, None] * design.Af / d, d[:, None] * design.Bf / e
    return design._replace(
        Af=Af if scheduled else Af[0],
        Bf=Bf if scheduled else Bf[0],
        readout=d[:, None] * design.readout / d,
        storage=design.storage / np.outer(np.tile(d, 2), np.tile(d, 2)),
    )


def _checked_norm(estimator: _Fixed, truth: Model, noise: Multiplicative) -> float:
    """The filter's norm by the Riccati equation, after holding it and the exact variance to the LMI's claims."""
    norm = hinf_norm(estimator, truth, which="signal", noise=noise)
    variance = h2_norm(estimator, truth, which="signal", noise=noise) ** 2
    if norm > estimator.gamma * (1 + 1e-6) or variance > estimator.variance_bound * (1 + 1e-6):
        raise InfeasibleError(
            f"The solver claimed γ = {estimator.gamma:.6g} and a variance of at most {estimator.variance_bound:.6g}, "
            f"but its filter has {norm:.6g} and {variance:.6g}. Ask for a larger gamma, or strengthen the leak."
        )
    return norm


def stochastic_hinf(
    model: Model | Sequence[Model],
    noise: Multiplicative | Sequence[Multiplicative],
    L: ArrayLike | None = None,
    gamma: float | None = None,
    *,
    scheduled: bool = False,
) -> Any:
    """A predictor of ``z = L x`` with ``E Σ |z - ẑ|² ≤ γ² E Σ (wᵀQ⁻¹w + vᵀR⁻¹v)`` under noise in the matrices.

    The filter is ``f[k+1] = Af f[k] + Bf y[k]``, ``ẑ = Cf f``, run on the departure from the mean that ``x0`` and
    the input give. The inequality holds from rest; any other start adds a finite amount to its right side.

    Parameters
    ----------
    model : Model or list of Model
        Constant and mean-square stable. A list gives the vertices of a polytope: γ then holds for every weighted
        average of their matrices and standard deviations, even if the weights change at every step.
    noise : Multiplicative or list of Multiplicative
        The noise in the matrices, for all vertices or for each. ``Multiplicative()`` means none.
    L : (r, n), optional
        The signal wanted. The default is the whole state.
    gamma : float, optional
        Among the filters that achieve this level, find the least ``variance_bound``. The default finds the least γ.
    scheduled : bool
        The weights of the vertices are measured, and the filter changes with them. Then ``estimator.at(weights)``
        is the filter for one row of weights, or for one row per sample, and a stream takes
        ``step(y, weights=...)``. The weights must be the plant's own, and independent of the current noise.

    Returns
    -------
    Estimator
        It has ``gamma``; ``variance_bound`` on the steady ``E |z - ẑ|²`` under white w and v, at any fixed weights;
        ``Af``, ``Bf`` (one per vertex if scheduled) and ``Cf``; and ``storage``, the lemma's matrix for the state
        ``(x, x - f)``. Both levels are checked at each vertex with no LMI. Its estimates hold ``predicted`` and
        ``signal``, which is ``L @ predicted``: the guarantee is for that signal only.

    Raises
    ------
    InfeasibleError
        If the plant is not mean-square stable, ``gamma`` is too small, or no storage serves every vertex.

    Examples
    --------
    >>> model, noise = rt.systems.interceptor(leak=0.9999)
    >>> round(rt.stochastic_hinf(model, noise, L=[0, 1]).gamma, 2)
    27.31
    >>> round(rt.stochastic_hinf(model, noise, L=[0, 1], gamma=30).variance_bound, 3)
    0.55

    A pole that is anywhere between -0.9 and 0.9 costs much less if it is measured:

    >>> models = [rt.Model(F=pole, H=1, Q=1, R=0.1) for pole in (-0.9, 0.9)]
    >>> blind, told = (rt.stochastic_hinf(models, rt.Multiplicative(H=0.1), scheduled=s) for s in (False, True))
    >>> told.gamma < blind.gamma / 4
    True
    >>> told.at([[1, 0], [0.5, 0.5], [0, 1]]).run([1.0, 2.0, 3.0]).signal.shape
    (3, 1)
    """
    polytope = _Polytope(model, noise)
    count = len(polytope.models)
    center = polytope.model(np.full(count, 1 / count))
    L = signal_matrix(center, L)
    if not L.any():
        raise ModelError("L is zero, so there is nothing to estimate. Give the rows of the signal z = L x.")
    gamma = None if gamma is None else checks.number("gamma", gamma, above=0)
    checks.choice("scheduled", scheduled, (False, True))
    if scheduled and count == 1:
        raise ModelError("scheduled=True needs a list of at least two models or noises to schedule between.")
    _require_practical(center.n, count, scheduled)
    design = _in_users_units(polytope, center, L, gamma, scheduled)

    state_noise = any(M is not None and M.any() for each in polytope.noises for M in (each.F, each.H))
    exact_mean = not state_noise and (scheduled or not _differ(polytope.models, "F", "H", "B"))
    estimator: _Scheduled | _Fixed
    if scheduled:
        estimator = _Scheduled(polytope, center, design, L, exact_mean)
        filters = [estimator.at(row) for row in np.eye(count)]
    else:
        estimator = _Fixed(center, design, L, exact_mean)
        filters = [estimator] * count
    norms = list(map(_checked_norm, filters, polytope.models, polytope.noises))
    if gamma is None and count == 1:
        estimator.gamma = norms[0]
    return estimator
