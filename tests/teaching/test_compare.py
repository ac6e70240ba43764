import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustest as rt

MODEL = rt.Model(F=0.8, H=1, Q=1, R=2)
BLIND = rt.fixed_gain(MODEL, Kf=0)


def riccati(f, q, r):
    b = r - f**2 * r - q
    return (np.sqrt(b**2 + 4 * q * r) - b) / 2


def test_errors_and_regret_equal_closed_forms():
    poles = np.array([0.5, 0.8, 0.9])
    truths = {f: MODEL.replace(F=f) for f in poles}
    result = rt.compare({"blind": BLIND, "Kalman": rt.kalman(MODEL)}, truths, which="predicted", nominal=0.8)
    blind, best = 1 / np.sqrt(1 - poles**2), np.sqrt(riccati(poles, 1, 2))
    assert_allclose(result.rmse[0], blind)
    assert_allclose(result.optimal, best)
    assert_allclose(result.table().rows[0][1:], [blind[1], blind.mean(), blind[2], (blind / best).max()])
    assert_allclose(result.regret[1, 1], 1)
    assert "blind" in result.plot("pole").html()


def test_the_best_filter_under_multiplicative_noise_sees_it_as_additive():
    truth, moment = [(MODEL, rt.Multiplicative(F=0.3, H=0.5))], 1 / (1 - 0.64 - 0.09)
    best = np.sqrt(riccati(0.8, 1 + 0.09 * moment, 2 + 0.25 * moment))
    for span in ({}, {"steps": 200, "skip": 190}):
        assert_allclose(rt.compare({"blind": BLIND}, truth, which="predicted", **span).optimal, best)


def test_an_unbounded_error_is_infinite():
    result = rt.compare({"blind": BLIND}, {"stable": MODEL, "unstable": MODEL.replace(F=1.1)})
    assert result.rmse[0, 1] == np.inf and np.isfinite(result.optimal).all() and "∞" in repr(result)


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_an_executor_changes_nothing(kind, capsys):
    filters = {"Kalman": rt.kalman(MODEL), "UFIR": rt.ufir(MODEL, horizon=3)}
    truths = [(MODEL, rt.Colored(theta, 0.2)) for theta in (0, 0.3, 0.6)]
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, spawn) as executor:
        spread = rt.compare(filters, truths, steps=30, executor=executor, progress=True)
    assert "compare" in capsys.readouterr().err
    assert_allclose(spread.rmse, rt.compare(filters, truths, steps=30).rmse)


def test_misuse_is_named():
    with pytest.raises(rt.ModelError, match="must be a Model"):
        rt.compare({"blind": BLIND}, [rt.Colored(0.5)])
    with pytest.raises(rt.ModelError, match="skip"):
        rt.compare({"UFIR": rt.ufir(MODEL, horizon=3)}, [MODEL], which="predicted", steps=5)
    with pytest.raises(rt.ModelError, match="which='predicted'"):
        rt.compare({"predictor": rt.fixed_gain(MODEL, K=0.1)}, [MODEL])
