"""The stochastic H∞ norm against closed forms, and against dynamic programming on systems built here."""

import math

import numpy as np
import pytest
from contract import random_model, rescaled

import robustest as rt

NOISE = rt.Multiplicative(F=[[0.2, -0.1], [0.1, 0.3]], G=[0.4, -0.3], H=[0.5, 0.2], correlation=-0.6)


def finite_game(step, order, width, gamma, steps=400):
    """Whether ``E Σ |e|² - γ² |d|²`` has a maximum over adapted d, for ``step(state, d, ν) -> (state, e)``.

    The expectation is taken over the eight sign patterns of the three scalars.
    """
    unit = np.eye(order + width)
    signs = [2 * np.array(pattern) - 1 for pattern in np.ndindex(2, 2, 2)]
    maps = np.array([np.array([np.concatenate(step(c[:order], c[order:], s)) for c in unit]).T for s in signs])
    move, error, value = maps[:, :order], maps[:, order:], np.zeros((order, order))
    for _ in range(steps):
        form = (move.mT @ value @ move + error.mT @ error).mean(axis=0)
        theta = gamma**2 * np.eye(width) - form[order:, order:]
        if np.linalg.eigvalsh(theta)[0] <= 0:
            return False
        value = form[:order, :order] + form[:order, order:] @ np.linalg.solve(theta, form[order:, :order])
        value = (value + value.T) / 2
    return True


def plant_step(truth, color, state, d, signs):
    """One step of a plant with two states and scalar noises. ``state`` is x, then the last w and v."""
    x, rho = state[:2], NOISE.correlation
    w = color.process * state[2:3] + np.sqrt(truth.Q[0]) * d[0]
    v = color.measurement * state[3:4] + np.sqrt(truth.R[0]) * d[1]
    y = (truth.H + (rho * signs[0] + math.sqrt(1 - rho**2) * signs[1]) * NOISE.H) @ x + truth.D @ w + v
    return np.concatenate([(truth.F + signs[0] * NOISE.F) @ x + (truth.G + signs[2] * NOISE.G) @ w, w, v]), y


@pytest.mark.parametrize("color", [rt.Colored(), rt.Colored(process=0.5), rt.Colored(0.4, -0.3)])
@pytest.mark.parametrize("which", ["filtered", "predicted"])
@pytest.mark.parametrize("kind", ["recursive", "FIR"])
def test_the_norm_is_where_the_game_loses_its_maximum(kind, which, color):
    model = random_model(3, n=2, m=1, p=1, q=0, radius=0.7)
    truth = model.replace(F=model.F + 0.05, D=0.4, Q=2)
    estimator = rt.kalman(model) if kind == "recursive" else rt.ufir(model, horizon=4)

    def recursive(state, d, signs):
        A, K, H, _, Kf = gains
        (after, y), s = plant_step(truth, color, state, d, signs), state[4:]
        estimate = s + Kf @ (y - H @ s) if which == "filtered" else s
        return np.append(after, A @ s + K @ (y - H @ s)), state[:2] - estimate

    def fir(state, d, signs):
        after, y = plant_step(truth, color, state, d, signs)
        window = np.append(state[5:], y)
        return np.append(after, window), state[:2] - gains @ (window if which == "filtered" else state[4:])

    gains, step, order = (estimator.gains(), recursive, 6) if kind == "recursive" else (estimator.gain(which), fir, 8)
    norm = rt.hinf_norm(estimator, truth, which=which, color=color, noise=NOISE)
    assert finite_game(step, order, 2, 1.001 * norm)
    assert not finite_game(step, order, 2, 0.999 * norm)


@pytest.mark.parametrize(("a", "f"), [(0.5, 0.0), (0.5, 0.6), (-0.8, 0.59), (0.9999, 0.01)])
def test_scalar_closed_form(a, f):
    """For x⁺ = (a + f ν) x + w and a zero estimate, γ = 1 / (sqrt(1 - f²) - |a|), from the discriminant."""
    silent = rt.fixed_gain(rt.Model(F=a, H=1, Q=1, R=1), K=0)
    level = rt.hinf_norm(silent, which="predicted", noise=rt.Multiplicative(F=f))
    assert level == pytest.approx(1 / (math.sqrt(1 - f**2) - abs(a)), rel=1e-6)


def test_faint_noise_gives_the_peak_of_the_frequency_response():
    estimator = rt.kalman(random_model(0, feedthrough=True))
    faint = rt.Multiplicative(F=1e-7 * np.ones((3, 3)))
    assert rt.hinf_norm(estimator, noise=faint) == pytest.approx(rt.hinf_norm(estimator), rel=1e-6)


def test_units_do_not_matter():
    model, d = random_model(3, n=2, m=1, p=1), np.array([1e9, 1e-3])
    noise = NOISE.replace(F=d[:, None] * NOISE.F / d, G=d[:, None] * NOISE.G, H=NOISE.H / d)
    expected = rt.hinf_norm(rt.kalman(model), noise=NOISE)
    found = rt.hinf_norm(rt.kalman(rescaled(model, d)), L=np.diag(1 / d), noise=noise)
    assert found == pytest.approx(expected, rel=1e-6)


def test_an_unstable_plant_matters_only_if_the_noise_or_the_error_sees_it():
    walk = rt.Model(F=1, H=1, Q=1, R=1)
    estimator = rt.fixed_gain(walk, K=1)  # its error is (1 + g ν) w - v, one step late
    assert rt.hinf_norm(estimator, which="predicted", noise=rt.Multiplicative(G=0.5)) == pytest.approx(
        math.sqrt(np.linalg.eigvalsh([[1.25, -1], [-1, 1]])[-1]), rel=1e-6
    )
    assert rt.hinf_norm(estimator, which="predicted", noise=rt.Multiplicative(H=0.01)) == math.inf
    assert rt.hinf_norm(rt.kalman(walk.replace(F=0.8)), noise=rt.Multiplicative(F=0.61)) == math.inf


def test_refusals():
    model = random_model(3, n=2, m=1, p=1)
    with pytest.raises(rt.ModelError, match="practical limit"):
        rt.hinf_norm(rt.ufir(model, horizon=150), noise=NOISE)
    with pytest.raises(rt.ModelError, match="varies with time"):
        rt.hinf_norm(rt.kalman(model), noise=rt.Multiplicative(H=np.ones((5, 1, 2))))
    with pytest.raises(rt.ModelError, match="Multiplicative"):
        rt.hinf_norm(rt.kalman(model), noise=0.3)


@pytest.mark.parametrize("unit", [[1, 1], [1e9, 1e-3]])
@pytest.mark.parametrize("mix", [np.eye(2), np.array([[1, 0.5], [-0.3, 1]])])
@pytest.mark.parametrize("pole", [1.0, 1.1])
def test_the_steady_variance_ignores_an_unstable_mode_that_neither_noise_nor_error_sees(pole, mix, unit):
    """A position driven by a stable speed, whose decay and whose sensor's gain fluctuate."""

    def system(T):
        back = np.linalg.inv(T)
        model = rt.Model(F=T @ [[pole, 1], [0, 0.5]] @ back, H=back, Q=1, R=1, G=T, P0=T @ T.T)
        noise = rt.Multiplicative(F=T @ np.diag([0, 0.4]) @ back, H=np.diag([0, 0.3]) @ back, correlation=0.5)
        return rt.kalman(model), {"noise": noise, "L": back}

    estimator, options = system(np.eye(2))
    expected = np.trace(rt.error_covariance(estimator, steps=60, **options)[-1])
    estimator, options = system(np.diag(unit) @ mix)
    assert rt.h2_norm(estimator, **options) ** 2 == pytest.approx(expected, rel=1e-8)
    assert rt.h2_norm(estimator, noise=rt.Multiplicative(H=0.1 * estimator.model.H)) == math.inf
