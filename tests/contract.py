"""Random systems, and the behavior that every estimator owes its users."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robustest as rt


def random_model(seed, n=3, m=2, p=2, q=1, steps=None, radius=0.8, feedthrough=False):
    rng = np.random.default_rng(seed)
    lead = () if steps is None else (steps,)

    def covariance(*shape):
        factor = rng.normal(size=(*shape, shape[-1]))
        return factor @ factor.mT / shape[-1] + 0.3 * np.eye(shape[-1])

    F = rng.normal(size=(*lead, n, n))
    return rt.Model(
        F=F * radius / np.linalg.norm(F, 2, axis=(-2, -1), keepdims=True),
        G=rng.normal(size=(*lead, n, m)),
        H=rng.normal(size=(*lead, p, n)),
        B=rng.normal(size=(*lead, n, q)) if q else None,
        D=rng.normal(size=(*lead, p, m)) if feedthrough else None,
        Q=covariance(*lead, m),
        R=covariance(*lead, p),
        P0=covariance(n),
    )


def rescaled(model, d):
    """The same system with state i multiplied by d[i]."""
    d = np.asarray(d, dtype=float)
    return model.replace(
        F=d[:, None] * model.F / d,
        G=d[:, None] * model.G,
        B=None if model.B is None else d[:, None] * model.B,
        H=model.H / d,
        x0=d * model.x0,
        P0=model.P0 * np.outer(d, d),
    )


def kinds(estimate):
    return [kind for kind in ("filtered", "predicted") if hasattr(estimate, kind)]


def assert_contract(estimator, *, linear=True, steps=40):
    """Shapes, batches, streams, gaps, inputs, bad input, aliasing and pickling, for a model with zero x0."""
    model = estimator.model
    rng = np.random.default_rng(0)
    y = rng.normal(size=(3, steps, model.p))
    u = rng.normal(size=(steps, model.q)) if model.q else None
    gapped = y.copy()
    gapped[0, steps // 2] = gapped[1, steps // 3, 0] = np.nan
    with warnings.catch_warnings(action="ignore", category=rt.GuaranteeWarning):
        for data in (y, gapped):
            before = data.copy()
            batch = estimator.run(data, u)
            assert_array_equal(data, before)
            for run in range(2):
                single, stream = estimator.run(data[run], u), estimator.stream()
                rows = [stream.step(data[run, k], None if u is None else u[k]) for k in range(steps)]
                for kind in kinds(batch):
                    expected = getattr(single, kind)
                    assert expected.shape == (steps, model.n)
                    assert np.isfinite(expected[-3:]).all()
                    assert not np.shares_memory(expected, data)
                    assert_allclose(getattr(batch, kind)[run], expected, rtol=1e-7, atol=1e-8)
                    assert_allclose([getattr(row, kind) for row in rows], expected, rtol=1e-7, atol=1e-8)

        whole = estimator.run(y[0], u)
        for length in (0, 1, 2, model.n, model.p):  # also shows that no estimate looks ahead
            part = estimator.run(y[0, :length], None if u is None else u[:length])
            for kind in kinds(whole):
                assert_allclose(getattr(part, kind), getattr(whole, kind)[:length], rtol=1e-7, atol=1e-8)

        expected = estimator.run(gapped[1], u).predicted
        masked = np.ma.array(y[1], mask=np.isnan(gapped[1]))
        for form in (gapped[1].tolist(), masked, pd.DataFrame(gapped[1]).astype("Float64")):
            assert_allclose(estimator.run(form, u).predicted, expected, atol=1e-12)
        whole_numbers = (10 * y[0]).round()
        for dtype in (int, np.float32):
            assert_allclose(
                estimator.run(whole_numbers.astype(dtype)).predicted, estimator.run(whole_numbers).predicted
            )
        assert_allclose(pickle.loads(pickle.dumps(estimator)).run(y[0], u).predicted, whole.predicted, atol=1e-10)

        if linear:
            mixed = estimator.run(2 * y[0] - y[1], u).predicted
            assert_allclose(mixed, 2 * whole.predicted - estimator.run(y[1], u).predicted, rtol=1e-6, atol=1e-7)
        if u is None:
            with pytest.raises(rt.ModelError, match="no B"):
                estimator.run(y[0], np.ones(steps))
        else:
            assert not np.allclose(estimator.run(y[0]).predicted[-1], whole.predicted[-1])
            with pytest.raises(rt.ModelError, match=r"u\[0, 0\] is nan"):
                estimator.run(y[0], np.full_like(u, np.nan))

    with pytest.raises(rt.ModelError, match=rf"\({model.p}, {steps}\).*\(T, {model.p}\)"):
        estimator.run(y[0].T)
    for bad in (np.inf, "n/a"):
        rows = y[0].tolist()
        rows[5][0] = bad
        with pytest.raises(rt.ModelError, match=r"y\[5, 0\]"):
            estimator.run(rows)
    if not hasattr(whole, "filtered"):
        with pytest.raises(rt.ModelError, match="predicted"):
            _ = whole.filtered
    assert estimator.name in repr(estimator)
