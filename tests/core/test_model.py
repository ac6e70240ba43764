import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import robustest as rt

GOOD = {"F": [[1, 1], [0, 1]], "H": [1, 0], "Q": 0.1, "R": 4}


def test_shorthands_mean_what_they_say():
    model = rt.Model(**GOOD, x0=[[1], [2]], P0=[3, 4], B=[0, 1])
    assert_array_equal(model.Q, 0.1 * np.eye(2))
    assert_array_equal(model.P0, np.diag([3, 4]))
    assert_array_equal(model.x0, [1, 2])
    assert (model.n, model.m, model.p, model.q, model.steps) == (2, 2, 1, 1, None)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"H": [1, 0, 0]}, r"H has shape \(3,\).*F has shape \(2, 2\)"),
        ({"F": [[1, 2, 3], [4, 5, 6]]}, "square"),
        ({"F": [[1, np.nan], [0, 1]]}, r"F\[0, 1\] is nan"),
        ({"F": [[1, 2], [3]]}, "different lengths"),
        ({"F": [[1, "2"], [3, 4]]}, r"F\[0, 1\] is '2'"),
        ({"F": [[1j, 0], [0, 1]]}, "not a real number"),
        ({"Q": [[1, 0.5], [0.2, 1]]}, r"symmetric.*Q\[0, 1\] is 0.5"),
        ({"Q": [[1, 2], [2, 1]]}, "eigenvalue -1"),
        ({"Q": [[1e18, 2e6], [2e6, 1e-6]]}, "semidefinite"),
        ({"Q": [1, -1e-20]}, "semidefinite"),
        ({"Q": [[0, 1e-9], [1e-9, 1e-9]]}, "semidefinite"),
        ({"R": [1, 2, 3]}, r"\(steps, 1, 1\)"),
        ({"R": [[[1]], [[-1]]]}, r"R\[1\]"),
        ({"R": None}, "R is"),
        ({"x0": 1}, "x0 has shape"),
        ({"G": [1, 2, 3]}, "G has shape"),
        ({"F": np.ones((3, 2, 2)), "R": np.ones((4, 1, 1))}, "F has 3, R has 4"),
    ],
)
def test_bad_matrices_are_named(change, message):
    with pytest.raises(rt.ModelError, match=message):
        rt.Model(**{**GOOD, **change})


def test_rounding_asymmetry_is_accepted():
    Q = rt.Model(**{**GOOD, "Q": [[2, 0.3], [0.1 + 0.2, 1]]}).Q
    assert_array_equal(Q, Q.T)


def test_a_model_is_immutable_and_owns_its_arrays():
    F = np.eye(2)
    model = rt.Model(**{**GOOD, "F": F})
    F[0, 0] = 7
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert copy.F[0, 0] == 1
        with pytest.raises(ValueError, match="read-only"):
            copy.F[0, 0] = 2
        with pytest.raises(AttributeError, match="replace"):
            copy.F = F


def test_replace_resizes_a_feedthrough_that_was_never_given():
    model = rt.Model(**GOOD).replace(G=[0.5, 1], Q=1, H=np.eye(2), R=1)
    assert_array_equal(model.D, np.zeros((2, 1)))


def test_uncertainty_is_applied_to_every_matrix():
    model = rt.Model(F=2, G=3, H=5, Q=1, R=1)
    truth = rt.NormBounded(M=0.5, Ef=2, Eg=4, My=3).scaled(0.5).apply(model, [1, -1])
    assert [M.ravel().tolist() for M in (truth.F, truth.G, truth.H)] == [[2.5, 1.5], [4, 2], [8, 2]]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda model: rt.NormBounded(M=[1, 2, 3], Ef=[1, 0]).apply(model, 1), "M has shape"),
        (lambda model: rt.NormBounded(M=np.eye(2), Ef=np.eye(2)).apply(model, 1), "delta has shape"),
        (lambda model: rt.Colored(process=1), "below 1"),
        (lambda model: rt.Multiplicative(correlation=2), "at most 1"),
        (lambda model: rt.QuadraticConstraint([1, 0], budget=-1), "at least 0"),
        (lambda model: rt.kalman(model, color=0.5), "rt.Colored"),
        (lambda model: rt.kalman("radar"), "rt.Model"),
        (lambda model: rt.kalman(model).run(pd.Series(pd.date_range("2020", periods=3))), "dates"),
        (lambda model: rt.kalman(model).run(np.zeros((4, 9))), r"\[:, :, None\]"),
        (lambda model: rt.kalman(model.replace(B=[0, 1])).run([1, 2, 3], [1, 2]), "2 rows"),
        (lambda model: rt.kalman(model).stream().step([1, 2]), r"\(1,\)"),
        (lambda model: rt.kalman(model).stream().step(np.inf), "inf"),
        (lambda model: rt.simulate(model, 2.5), "whole number"),
        (lambda model: rt.simulate(model, 2, seed="a"), "seed"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(rt.ModelError, match=message):
        call(rt.Model(**GOOD))
