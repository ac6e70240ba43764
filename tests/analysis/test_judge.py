import numpy as np
import pytest
from contract import random_model, rescaled
from numpy.testing import assert_allclose

import robustest as rt

DESIGNS = {
    "kalman": rt.kalman,
    "augmented": lambda model: rt.kalman(model, color=rt.Colored(0.3, 0.6)),
    "ufir": lambda model: rt.ufir(model, horizon=5),
}
each_design = pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
each_kind = pytest.mark.parametrize("which", ["filtered", "predicted"])


def mismatched():
    model = random_model(1, feedthrough=True)
    uncertainty = rt.NormBounded(M=[0.2, 0, 0.1], Ef=[1, 0.5, 0], Eg=[1, -1], My=[0.3, 0])
    noise = rt.Multiplicative(F=0.25 * np.eye(3), G=0.5 * model.G, H=0.4 * model.H, correlation=-0.7)
    return model, uncertainty, {"color": rt.Colored(0.6, -0.4), "noise": noise}


@each_design
@each_kind
def test_covariance_over_time_agrees_with_simulation(design, which):
    model, uncertainty, conditions = mismatched()
    steps, runs = 19, 40_000
    truth = uncertainty.apply(model, np.cos(np.arange(steps))).replace(x0=[2, 0, -1])
    estimator, u = design(model), 2 * np.sin(np.arange(steps))
    data = rt.simulate(truth, steps, runs=runs, u=u, seed=0, **conditions)
    error = data.x - getattr(estimator.run(data.y, u), which)
    products = error[..., :, None] * error[..., None, :]
    exact = rt.error_covariance(estimator, truth, steps=steps, which=which, u=u, **conditions)
    assert (np.isnan(exact) == np.isnan(products[0])).all()
    assert np.nanmax(np.abs(products.mean(0) - exact) / (products.std(0) / np.sqrt(runs))) < 5


@each_design
@each_kind
def test_steady_state_is_the_limit(design, which):
    model, uncertainty, conditions = mismatched()
    arguments = design(model), uncertainty.apply(model, 0.8)
    limit = rt.error_covariance(*arguments, steps=300, which=which, **conditions)[-1]
    assert_allclose(rt.error_covariance(*arguments, which=which, **conditions), limit, rtol=1e-8)


def test_a_right_model_gives_the_riccati_covariance_on_an_exploding_plant():
    estimator = rt.kalman(rt.Model(F=[[1.5, 1], [0, 1.2]], H=[1, 0], Q=1, R=1))
    own = estimator.run(np.zeros(3000)).filtered_covariance
    assert_allclose(rt.error_covariance(estimator, steps=3000), own, rtol=1e-9, atol=1e-14)
    assert_allclose(rt.error_covariance(estimator), own[-1], rtol=1e-9)


@each_design
@pytest.mark.parametrize("units", [[1, 1], [1e9, 1e-3]])
def test_radar_error_is_bounded_in_any_coordinates(design, units):
    radar, color, T = rt.systems.radar(), rt.Colored(0.8, 0.5), np.array([[1, 0.3], [-0.4, 2]])
    expected = rt.error_covariance(design(radar), steps=1500, color=color)[-1]
    T = np.diag(units) @ T
    back = np.linalg.inv(T)
    moved = radar.replace(F=T @ radar.F @ back, G=T @ radar.G, H=radar.H @ back, P0=T @ T.T)
    assert_allclose(rt.error_covariance(design(moved), color=color, L=back), expected, rtol=1e-6)


@each_design
def test_a_wrong_stable_mode_beside_an_integrator_is_bounded(design):
    model = rt.Model(F=[[1, 0.1], [0, 0.9]], H=[1, 0], Q=1, R=1)
    truth, d = model.replace(F=[[1, 0.2], [0, 0.7]]), np.array([1e9, 1e-3])
    limit = rt.error_covariance(design(model), truth, steps=600)[-1]
    assert_allclose(rt.error_covariance(design(model), truth), limit, rtol=1e-7)
    scaled = rt.error_covariance(design(rescaled(model, d)), rescaled(truth, d))
    assert_allclose(scaled / np.outer(d, d), limit, rtol=1e-7)


@each_design
@pytest.mark.parametrize("change", [{"H": [1.0001, 0]}, {"F": [[1, 0.026], [0, 1]]}])
def test_an_unbounded_error_is_reported(design, change):
    radar = rt.systems.radar()
    arguments = design(radar), radar.replace(**change)
    assert rt.h2_norm(*arguments) == rt.hinf_norm(*arguments) == np.inf
    with pytest.raises(rt.InfeasibleError, match="without limit"):
        rt.error_covariance(*arguments)


@pytest.mark.parametrize("design", [lambda model: rt.kalman(model, steady=True), DESIGNS["ufir"]])
@each_kind
def test_norms_equal_those_of_the_measured_impulse_response(design, which):
    model, uncertainty, _ = mismatched()
    estimator, truth, steps = design(model), uncertainty.apply(model, -1), 256
    x, y = np.zeros((4, steps, 3)), np.zeros((4, steps, 2))
    w, v = np.split(np.eye(4), 2, axis=1)
    w, v = w @ np.linalg.cholesky(truth.Q).T, v @ np.linalg.cholesky(truth.R).T
    x[:, 11], y[:, 10] = w @ truth.G.T, w @ truth.D.T + v
    for k in range(12, steps):
        x[:, k] = x[:, k - 1] @ truth.F.T
    impulse = (x - getattr(estimator.run(y + x @ truth.H.T), which))[:, 10:].transpose(1, 2, 0)
    spectrum = np.fft.rfft(impulse, 2**15, axis=0)
    assert rt.h2_norm(estimator, truth, which=which) == pytest.approx(np.sqrt((impulse**2).sum()), rel=1e-9)
    peak = np.linalg.norm(spectrum, 2, axis=(1, 2)).max()
    assert rt.hinf_norm(estimator, truth, which=which) == pytest.approx(peak, rel=1e-6)
    response = rt.frequency_response(estimator, np.linspace(0, np.pi, 17), truth, which=which)
    assert_allclose(response, spectrum[::1024], atol=1e-9)


def test_a_narrow_resonance_is_found():
    r, angle = 0.99999, 1.2345
    F = r * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    blind = rt.fixed_gain(rt.Model(F=F, H=[1, 0], Q=1, R=1), Kf=[0, 0])
    assert rt.hinf_norm(blind) == pytest.approx(1 / (1 - r), rel=1e-7)


def test_misuse_is_named():
    model = random_model(0)
    with pytest.raises(rt.ModelError, match="which='predicted'"):
        rt.h2_norm(rt.fixed_gain(model, K=np.zeros((3, 2))))
    with pytest.raises(rt.ModelError, match="2 states"):
        rt.h2_norm(rt.kalman(model), rt.systems.radar())
    with pytest.raises(rt.ModelError, match="varies with time"):
        rt.h2_norm(rt.kalman(model), random_model(0, steps=4))
    with pytest.raises(rt.InfeasibleError, match="mean-square"):
        rt.error_covariance(rt.kalman(model), noise=rt.Multiplicative(F=np.eye(3)))


@pytest.mark.parametrize("design", [rt.kalman, lambda model: rt.ufir(model, 6)])
def test_an_exploding_mean_leaves_no_bias_under_a_right_model(design):
    model = rt.Model(F=[[1.2, 1], [0, 1.1]], H=[1, 0], Q=1, R=1, B=[0, 1])
    estimator = design(model)
    found = rt.error_covariance(estimator, model.replace(x0=[1, 0.3]), steps=5000, u=np.ones(5000))
    assert_allclose(found[[200, -1]], [rt.error_covariance(estimator)] * 2, rtol=1e-9)


def test_an_error_that_overflows_is_not_reported_as_nan():
    model = rt.Model(F=1.5, H=1, Q=1, R=1)
    with pytest.raises(rt.InfeasibleError, match=r"overflows at step \d+"):
        rt.error_covariance(rt.kalman(model), model.replace(F=1.6), steps=3000)
