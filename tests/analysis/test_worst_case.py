"""The worst-case bound and the adversary, against closed forms and exhaustive search."""

import itertools

import numpy as np
import pytest
from contract import random_model, rescaled
from numpy.testing import assert_allclose
from random_blocks import random_uncertainty

import robustest as rt


def last_moment(model, uncertainty, delta):
    truth, X = uncertainty.apply(model, delta), model.P0 + np.outer(model.x0, model.x0)
    for F in truth.F:
        X = F @ X @ F.T + model.G @ model.Q @ model.G.T
    return X


@pytest.mark.parametrize("seed", range(4))
def test_one_step_and_one_output_is_exact(seed):
    model = random_model(seed)
    uncertainty, L = random_uncertainty(seed, model, i=2, j=1), np.array([1.0, -2, 0.5])
    bound = rt.covariance_bound(model, uncertainty, steps=2, L=L)
    angles = np.linspace(0, 2 * np.pi, 2000)
    rows = L @ (model.F + uncertainty.M @ np.stack([np.cos(angles), np.sin(angles)], 1)[..., None] @ uncertainty.Ef)
    worst = ((rows @ model.P0) * rows).sum(axis=1).max() + L @ model.G @ model.Q @ model.G.T @ L
    assert bound.variance == pytest.approx(worst, rel=1e-5)
    assert rt.adversary(model, uncertainty, steps=2, L=L).variance == pytest.approx(worst, rel=1e-5)


def test_a_given_tau_follows_the_information_form():
    model = random_model(0)
    uncertainty, X, tau = random_uncertainty(0, model, 2, 2), model.P0, [0.01, 0.004, 0.002]
    F, G, M, E = model.F, model.G, uncertainty.M, uncertainty.Ef
    for t in tau:
        X = F @ np.linalg.inv(np.linalg.inv(X) - t * E.T @ E) @ F.T + M @ M.T / t + G @ model.Q @ G.T
    bound = rt.covariance_bound(model, uncertainty, steps=4, tau=tau)
    assert_allclose(bound.covariance, X, rtol=1e-10)
    assert_allclose(bound.tau, tau)


@pytest.mark.parametrize("P0", [1.0, 0.0, np.outer([1, 2, -1], [1, 2, -1])], ids=["full", "zero", "rank one"])
def test_the_matrix_covers_every_sequence_and_both_methods_agree(P0):
    model = random_model(1).replace(P0=P0)
    uncertainty = random_uncertainty(1, model, size=0.6)
    direct, sdp = (rt.covariance_bound(model, uncertainty, steps=6, method=method) for method in ("direct", "sdp"))
    assert sdp.variance == pytest.approx(direct.variance, rel=1e-4)
    for signs in itertools.product([-1.0, 1.0], repeat=5):
        assert np.linalg.eigvalsh(direct.covariance - last_moment(model, uncertainty, signs))[0] > -1e-9


def test_a_start_that_delta_cannot_see():
    model = rt.Model(F=[[0.5, 0.1], [0.2, 0.3]], H=[1, 0], Q=1, R=1, P0=np.outer([0.1, 0.3], [0.1, 0.3]))
    bound = rt.covariance_bound(model, rt.NormBounded(M=[1, 1], Ef=[3, -1]), steps=2)
    assert_allclose(bound.covariance, model.F @ model.P0 @ model.F.T + np.eye(2), atol=1e-5)


ESTIMATORS = {
    "kalman": rt.kalman,
    "colored": lambda model: rt.kalman(model, color=rt.Colored(0.5, 0.3)),
    "fir": lambda model: rt.ufir(model, horizon=4),
}


@pytest.mark.parametrize("parts", ["", "Eg", "My", "Eg My"])
@pytest.mark.parametrize("which", ["filtered", "predicted"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_adversary_finds_the_worst_vertex_and_the_bound_covers_it(name, which, parts):
    model = random_model(len(name) + len(parts), feedthrough=name == "kalman").replace(x0=[1, -2, 0.5])
    estimator, uncertainty = ESTIMATORS[name](model), random_uncertainty(len(which), model, parts=parts, size=0.6)
    ask = {"steps": 6, "which": which, "L": [[1, 0, 1], [0, 1, 0]]}
    moments = np.array(
        [
            rt.error_covariance(estimator, uncertainty.apply(model, signs), **ask)[-1]
            for signs in itertools.product([-1, 1], repeat=6)
        ]
    )
    attack = rt.adversary(estimator, uncertainty, **ask)
    assert attack.variance == pytest.approx(np.trace(moments, axis1=1, axis2=2).max(), rel=1e-9)
    assert np.linalg.eigvalsh(rt.covariance_bound(estimator, uncertainty, **ask).covariance - moments).min() > -1e-9


@pytest.mark.parametrize("parts", ["", "Eg My"])
def test_a_matrix_block_is_admissible_and_beats_random_sequences(parts):
    model = random_model(3, steps=9)
    estimator, uncertainty = rt.kalman(model), random_uncertainty(3, model, 2, 3, parts)
    attack = rt.adversary(estimator, uncertainty, steps=7)
    assert attack.delta.shape == (9, 2, 3)
    assert np.linalg.norm(attack.delta, 2, axis=(1, 2)).max() <= 1 + 1e-12
    U, _, Vt = np.linalg.svd(np.random.default_rng(0).normal(size=(100, 9, 2, 3)), full_matrices=False)
    tried = [np.trace(rt.error_covariance(estimator, uncertainty.apply(model, D), steps=7)[-1]) for D in U @ Vt]
    assert max(tried) < attack.variance <= rt.covariance_bound(estimator, uncertainty, steps=7).variance


def test_no_uncertainty_gives_the_exact_covariance_under_another_truth():
    truth = rt.Model(F=[[1.02, 1], [0, 1]], H=[1, 0], Q=1, R=1)
    estimator, nothing = rt.kalman(truth.replace(Q=9)), rt.NormBounded(M=[0, 0], Ef=[1, 1])
    exact = rt.error_covariance(estimator, truth, steps=30)[-1]
    assert_allclose(rt.covariance_bound(estimator, nothing, steps=30, truth=truth).covariance, exact, rtol=1e-9)
    assert rt.adversary(estimator, nothing, steps=30, truth=truth).variance == pytest.approx(np.trace(exact))


@pytest.mark.parametrize("analysis", [rt.adversary, rt.covariance_bound])
def test_units_do_not_matter(analysis):
    model, d = random_model(2), np.array([1e9, 1e-3, 1])
    uncertainty = random_uncertainty(2, model)
    other = rt.NormBounded(M=d[:, None] * uncertainty.M, Ef=uncertainty.Ef / d)
    expected = analysis(rt.kalman(model), uncertainty, steps=10).variance
    found = analysis(rt.kalman(rescaled(model, d)), other, steps=10, L=np.diag(1 / d)).variance
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("analysis", [rt.adversary, rt.covariance_bound])
def test_one_step_and_bad_input(analysis):
    model, uncertainty = rt.systems.fu()
    assert analysis(model.replace(x0=[3, 0]), uncertainty, steps=1).variance == pytest.approx(11)
    for system, block, options, message in [
        ("plant", uncertainty, {}, "rt.Model or an rt.Estimator"),
        (model, rt.Colored(), {}, "rt.NormBounded"),
        (model, uncertainty, {"truth": model}, "Leave truth out"),
        (model, uncertainty, {"steps": 10**6}, "practical limit"),
        (rt.ufir(model, horizon=4), uncertainty, {"steps": 1}, "no filtered estimate yet"),
        (rt.finite_horizon(model, uncertainty), uncertainty, {}, "which='predicted'"),
    ]:
        with pytest.raises(rt.ModelError, match=message):
            analysis(system, block, **{"steps": 5, **options})
    with pytest.raises(rt.InfeasibleError, match="overflows"):
        analysis(model, uncertainty.scaled(1e8), steps=40)


def test_a_bad_tau_is_named():
    model, uncertainty = rt.systems.fu()
    with pytest.raises(rt.InfeasibleError, match=r"at step 0.*1111\.11"):
        rt.covariance_bound(model, uncertainty, steps=3, tau=2000)
    for options, message in [
        ({"tau": [1, 1]}, "2 entries, but 19"),
        ({"tau": 0}, "above 0"),
        ({"method": "sdp"}, "12"),
    ]:
        with pytest.raises(rt.ModelError, match=message):
            rt.covariance_bound(model, uncertainty, steps=20, **options)
