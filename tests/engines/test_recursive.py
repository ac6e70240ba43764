import tracemalloc

import numpy as np
import pandas as pd
import pytest
from contract import random_model
from numpy.testing import assert_allclose, assert_array_equal

import robustest as rt


@pytest.mark.parametrize("n", [1, 5, 20])
@pytest.mark.parametrize("steps, runs", [(47, 1), (48, 2), (1003, 1), (130, 40)])
@pytest.mark.parametrize("varying", [False, True])
def test_blocked_recursion_equals_a_plain_loop(n, steps, runs, varying):
    rng = np.random.default_rng(0)
    model = random_model(n, n=n, steps=steps if varying else None).replace(x0=rng.normal(size=n))
    K, Kf = 0.02 * rng.normal(size=(2, n, 2))
    y, u = rng.normal(size=(runs, steps, 2)), rng.normal(size=(runs, steps, 1))
    estimate, x = rt.fixed_gain(model, K=K, Kf=Kf).run(y, u), model.x0
    for k in range(steps):
        F, H, B = (M[k] if varying else M for M in (model.F, model.H, model.B))
        innovation = y[-1, k] - H @ x
        assert np.abs(estimate.predicted[-1, k] - x).max() < 1e-11
        assert np.abs(estimate.filtered[-1, k] - x - Kf @ innovation).max() < 1e-11
        x = F @ x + K @ innovation + B @ u[-1, k]


def test_every_spelling_of_a_scalar_series_is_the_same():
    estimator, values = rt.kalman(rt.systems.radar()), [1.0, np.nan, 3.0]
    expected = estimator.run(np.array(values)[:, None]).filtered
    masked = np.ma.array([1, 99, 3], mask=[0, 1, 0])
    forms = values, [1, None, 3], [1, pd.NA, 3], pd.Series([1, None, 3], dtype="Int64"), masked, list(masked)
    for form in forms:
        assert_array_equal(estimator.run(form).filtered, expected)
        stream = estimator.stream()
        assert_allclose([stream.step(sample).filtered for sample in form], expected)


def test_empty_batches_and_series_keep_their_shapes():
    estimator = rt.kalman(random_model(0))
    assert estimator.run([]).filtered_covariance.shape == (0, 3, 3)
    assert estimator.run(np.zeros((0, 500, 2))).filtered.shape == (0, 500, 3)
    assert estimator.run(np.zeros((4, 0, 2))).predicted_covariance.shape == (4, 0, 3, 3)


def test_a_stream_survives_a_bad_sample_and_a_gap_after_convergence():
    estimator, y = rt.kalman(random_model(1)), np.random.default_rng(0).normal(size=(400, 2))
    y[200, 0] = y[300] = np.nan
    u, stream, rows = np.sin(np.arange(400)), estimator.stream(), []
    for k, sample in enumerate(y):
        if k == 150:
            with pytest.raises(rt.ModelError):
                stream.step([1, np.inf])
        rows.append(stream.step(sample, u[k]))
    whole = estimator.run(y, u)
    for name in ("filtered", "predicted", "filtered_covariance"):
        assert_allclose([getattr(row, name) for row in rows], getattr(whole, name), atol=1e-10)


def test_results_do_not_alias_the_estimator():
    estimator, y = rt.kalman(rt.systems.radar()), np.ones(300)
    before = estimator.run(y).filtered_covariance.copy(), estimator.run(y).filtered.copy()
    stream = estimator.stream()
    for sample in y:
        row = stream.step(sample)
        last = row.filtered.copy(), row.filtered_covariance.copy()
        row.predicted[:] = row.filtered[:] = row.filtered_covariance[:] = stream.prediction[:] = np.nan
    estimator.run(y[:5]).filtered_covariance[:] = estimator.gains().K[:] = estimator.gains(9).K[:] = np.nan
    assert_array_equal(estimator.run(y).filtered_covariance, before[0])
    assert_array_equal(estimator.run(y).filtered, before[1])
    assert_allclose(last[0], before[1][-1], atol=1e-12)
    assert_allclose(last[1], before[0][-1])


def test_memory_does_not_grow_with_a_stream_or_hold_converged_covariances():
    estimator = rt.kalman(random_model(2, n=12))
    stream, y = estimator.stream(), np.zeros((20_000, 2))
    tracemalloc.start()
    for sample in y[:3000]:
        stream.step(sample)
    streamed = tracemalloc.get_traced_memory()[0]
    estimate = estimator.run(y)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert streamed < 100_000
    assert held < estimate.filtered_covariance.nbytes / 3


def test_uneven_time_steps_equal_batch_least_squares():
    dt = np.tile([0.1, 1.0], 10)
    t, y = np.cumsum(dt) - dt, np.random.default_rng(0).normal(size=20)
    model = rt.Model(F=[[[1, h], [0, 1]] for h in dt], H=[1, 0], Q=0, R=1, P0=1e14)
    slope, intercept = np.polyfit(t - t[-1], y, 1)
    for estimator in (rt.kalman(model), rt.ufir(model, horizon=20)):
        assert_allclose(estimator.run(y).filtered[-1], [intercept, slope], atol=1e-8)


def test_overflow_and_impractical_sizes_are_named():
    estimator = rt.fixed_gain(rt.Model(F=2, H=1, Q=1, R=1, x0=1), Kf=0.9)
    with pytest.raises(rt.InfeasibleError, match="overflow at step 102"):
        estimator.run(np.full(2000, np.nan))
    stream = estimator.stream()
    with pytest.raises(rt.InfeasibleError, match="overflow at step 102"), np.errstate(over="ignore"):
        for _ in range(2000):
            stream.step(np.nan)
    with pytest.raises(rt.ModelError, match="practical limit"):
        estimator.gains(10**12)
