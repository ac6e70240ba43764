import numpy as np
from contract import random_model
from numpy.testing import assert_allclose, assert_array_equal

import robustest as rt


def test_a_trajectory_obeys_the_model_and_repeats_with_its_seed():
    model, u = random_model(0, steps=60, feedthrough=True), np.arange(60.0)
    x, y, w, v = rt.simulate(model, 60, u=u, seed=3)
    for k in range(59):
        assert_allclose(x[k + 1], model.F[k] @ x[k] + model.B[k] @ u[[k]] + model.G[k] @ w[k], atol=1e-10)
        assert_allclose(y[k], model.H[k] @ x[k] + model.D[k] @ w[k] + v[k], atol=1e-10)
    assert_array_equal(rt.simulate(model, 60, u=u, seed=3).y, y)
    assert not np.allclose(rt.simulate(model, 60, u=u, seed=4).y, y)


def test_colored_noise_is_stationary_from_the_start():
    data = rt.simulate(rt.Model(F=0, H=1, Q=2, R=3), 4, runs=100_000, color=rt.Colored(0.8, -0.5), seed=0)
    lag = np.abs(np.arange(4)[:, None] - np.arange(4))
    assert_allclose(np.cov(data.w[:, :, 0].T), 2 * 0.8**lag / 0.36, atol=0.1)
    assert_allclose(np.cov(data.v[:, :, 0].T), 3 * (-0.5) ** lag / 0.75, atol=0.1)
