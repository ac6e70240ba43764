import cvxpy as cp
import numpy as np
import pytest
from contract import random_model, rescaled
from norm_bounded import UNITS, in_units, random_uncertainty, rotations
from numpy.testing import assert_allclose

import robustest as rt


@pytest.mark.parametrize("seed", range(3))
def test_it_equals_the_semidefinite_program(seed):
    model = random_model(seed)
    uncertainty = random_uncertainty(seed, model, 0.08, Eg=False)
    estimator = rt.regularized(model, uncertainty)
    A, K, H, _, _ = estimator.gains()
    joint = np.block([[model.F - K @ H, model.F - A], [K @ H, A]])  # of the error and the estimate
    drive = np.block(
        [
            [model.G @ np.linalg.cholesky(model.Q), -K @ np.linalg.cholesky(model.R)],
            [np.zeros((3, 2)), K @ np.linalg.cholesky(model.R)],
        ]
    )
    M, E = np.vstack([uncertainty.M, 0 * uncertainty.M]), np.hstack([uncertainty.Ef] * 2)
    P, t = cp.Variable((6, 6), PSD=True), cp.Variable()
    rest = P - joint @ P @ joint.T - drive @ drive.T - t * M @ M.T
    lmi = rt.lmi.block([[rest], [E @ P @ joint.T, t * np.eye(2) - E @ P @ E.T]])
    least = rt.lmi.solve([lmi], minimize=cp.trace(P[:3, :3])).value
    assert np.trace(rt.steady_bound(estimator, uncertainty, which="predicted")) == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("which", ["filtered", "predicted"])
def test_it_holds_and_is_exact_without_uncertainty(which):
    model, rng = random_model(4, feedthrough=True), np.random.default_rng(0)
    estimator, uncertainty = rt.kalman(model, color=rt.Colored(0.5)), random_uncertainty(4, model, My=True)
    exact = rt.error_covariance(estimator, which=which)
    assert_allclose(rt.steady_bound(estimator, uncertainty.scaled(0), which=which), exact, atol=1e-9)
    bound = rt.steady_bound(estimator, uncertainty, which=which)
    for _ in range(20):
        actual = rt.error_covariance(estimator, uncertainty.apply(model, rotations(rng, 60)), steps=60, which=which)
        assert np.linalg.eigvalsh(bound - actual[40:]).min() > 0


def test_units():
    model = random_model(1)
    uncertainty = random_uncertainty(1, model)
    scaled = rt.steady_bound(rt.kalman(rescaled(model, UNITS)), in_units(uncertainty), L=np.diag(1 / UNITS))
    assert_allclose(scaled, rt.steady_bound(rt.kalman(model), uncertainty), rtol=1e-3, atol=1e-5)


def test_refusals():
    model = rt.Model(F=0.9, H=1, Q=1, R=1)
    with pytest.raises(rt.InfeasibleError, match="quadratically stable"):
        rt.steady_bound(rt.kalman(model), rt.NormBounded(M=0.2, Ef=1))
    with pytest.raises(rt.ModelError, match="RecursiveEstimator"):
        rt.steady_bound(rt.ufir(model, horizon=3), rt.NormBounded(M=0.01, Ef=1))
