import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustest as rt


def random_problem(seed):
    rng = np.random.default_rng(seed)
    N, n, i, j = rng.integers(1, 5, size=4)
    Q, W = rng.normal(size=(n, n)), rng.normal(size=(N, N))
    return {
        "A": rng.normal(size=(N, n)),
        "b": rng.normal(size=N),
        "Q": Q @ Q.T + 0.1 * np.eye(n),
        "W": W @ W.T + 0.1 * np.eye(N),
        "M": rng.normal(size=(N, i)) * 10 ** rng.uniform(-1.5, 0.5),
        "Ea": rng.normal(size=(j, n)),
        "Eb": rng.normal(size=j),
    }


def cost_at(x, delta, A, b, Q, W, M, Ea, Eb):
    r = (A + M @ delta @ Ea) @ x - (b + M @ delta @ Eb)
    return x @ Q @ x + r @ W @ r


def by_semidefinite_program(A, b, Q, W, M, Ea, Eb):
    x, level, tau = cp.Variable((len(Q), 1)), cp.Variable(), cp.Variable()
    lower = [
        [level],
        [A @ x - b[:, None], np.linalg.inv(W) - tau * (M @ M.T)],
        [Ea @ x - Eb[:, None], 0, tau * np.eye(len(Ea))],
        [x, 0, 0, np.linalg.inv(Q)],
    ]
    return rt.lmi.solve([rt.lmi.block(lower)], minimize=level).value, x.value[:, 0]


def test_matches_a_semidefinite_program_in_all_three_regimes():
    regimes = set()
    for seed in range(60):
        problem = random_problem(seed)
        found = rt.robust_least_squares(**problem)
        cost, x = by_semidefinite_program(**problem)
        assert found.cost == pytest.approx(cost, rel=1e-5, abs=1e-7)
        assert_allclose(found.x, x, atol=2e-3)
        assert np.linalg.norm(found.delta, 2) <= 1 + 1e-12
        assert cost_at(found.x, found.delta, **problem) == pytest.approx(found.cost, rel=1e-10)
        ratio = found.multiplier / np.linalg.norm(problem["M"].T @ problem["W"] @ problem["M"], 2)
        regimes.add("boundary" if ratio < 1 + 1e-12 else "interior" if ratio < np.inf else "infinite")
    assert regimes == {"boundary", "interior", "infinite"}


def test_no_sampled_perturbation_costs_more():
    rng = np.random.default_rng(0)
    for problem in map(random_problem, range(20)):
        found = rt.robust_least_squares(**problem)
        for delta in rng.normal(size=(100, *found.delta.shape)):
            assert cost_at(found.x, delta / np.linalg.norm(delta, 2), **problem) <= found.cost * (1 + 1e-12)


def test_an_interior_multiplier_gives_the_closed_form_and_a_saddle_point():
    tried = 0
    for problem in map(random_problem, range(60)):
        A, b, Q, W, M, Ea, Eb = problem.values()
        x, _, lam, delta = rt.robust_least_squares(**problem)
        if not 1.001 < lam / np.linalg.norm(M.T @ W @ M, 2) < np.inf:
            continue
        tried += 1
        heavier = np.linalg.inv(np.linalg.inv(W) - M @ M.T / lam)
        normal = Q + lam * Ea.T @ Ea + A.T @ heavier @ A
        assert_allclose(x, np.linalg.solve(normal, A.T @ heavier @ b + lam * Ea.T @ Eb), atol=1e-9)
        A, b = A + M @ delta @ Ea, b + M @ delta @ Eb
        assert_allclose(x, np.linalg.solve(Q + A.T @ W @ A, A.T @ W @ b), atol=1e-8)
    assert tried >= 10


@pytest.mark.parametrize(
    ("b", "Eb", "x", "cost", "multiplier"),
    [
        (1, 5, 1, 17, 1),  # x² + (|x - 1| + |x - 5|)² has a corner at 1
        (5, 1, 1, 17, np.inf),
        (1, 1, 0.8, 0.8, 2),  # x² + 4 (x - 1)²
    ],
)
def test_scalar_problems_solved_by_hand(b, Eb, x, cost, multiplier):
    found = rt.robust_least_squares(1, b, Q=1, M=1, Ea=1, Eb=Eb)
    assert_allclose([*found.x, found.cost, found.multiplier], [x, cost, multiplier], rtol=1e-10)


def test_repeated_singular_values_and_repeated_rows():
    plain = rt.robust_least_squares(np.eye(2), [1, 0], Q=1, M=np.eye(2), Ea=[1, 0], Eb=5)
    assert_allclose([*plain.x, plain.cost, plain.multiplier], [1, 0, 17, 1], atol=1e-9)
    doubled = rt.robust_least_squares(1, 5, Q=1, M=1, Ea=[[0.6], [0.8]], Eb=[0.6, 0.8])
    assert_allclose([*doubled.x, doubled.cost, doubled.multiplier], [1, 17, np.inf], rtol=1e-9)


@pytest.mark.parametrize("absent", [("M",), ("Ea", "Eb")])
@pytest.mark.parametrize("size", [0, 1e-200, 1e-13])
def test_no_uncertainty_gives_regularized_least_squares(absent, size):
    problem = random_problem(3)
    A, b, Q, W, *_ = problem.values()
    found = rt.robust_least_squares(**problem | {name: size * problem[name] for name in absent})
    assert_allclose(found.x, np.linalg.solve(Q + A.T @ W @ A, A.T @ W @ b), rtol=1e-9)


def test_zero_data_and_zero_weight():
    for b, W in [(0, 1), (3, 0)]:
        found = rt.robust_least_squares(1, b, Q=1, W=W, M=1, Ea=1)
        assert found.x == 0 and found.cost == 0 and not np.isnan(found.multiplier)


def test_a_singular_weight_drops_an_equation():
    A, b, M = np.array([[1.0, 2], [3, 1], [0, 1]]), np.array([1.0, 2, 9]), np.array([0.2, 0.1, 4])
    short = rt.robust_least_squares(A[:2], b[:2], Q=1, M=M[:2], Ea=[1, 1])
    for W in ([1, 1, 0], np.diag([1, 1, 0])):
        assert_allclose(rt.robust_least_squares(A, b, Q=1, W=W, M=M, Ea=[1, 1]).x, short.x, rtol=1e-9)


def test_units_do_not_matter():
    for problem in map(random_problem, range(30)):
        A, b, Q, W, M, Ea, Eb = problem.values()
        s, e = np.resize([1e9, 1e-3], A.shape[1]), np.resize([1e-4, 1e7], len(A))
        found = rt.robust_least_squares(
            e[:, None] * A / s,
            e * b,
            Q=Q / np.outer(s, s),
            W=W / np.outer(e, e),
            M=1e8 * e[:, None] * M,
            Ea=1e-8 * Ea / s,
            Eb=1e-8 * Eb,
        )
        plain = rt.robust_least_squares(**problem)
        assert_allclose([*found.x / s, found.cost], [*plain.x, plain.cost], rtol=1e-8, atol=1e-10)
        assert found.multiplier == pytest.approx(1e16 * plain.multiplier, rel=1e-6)


def test_many_equations_and_almost_no_regularization():
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(2, 100_000))
    b += 3 * a
    found = rt.robust_least_squares(a, b, Q=1e-20, M=a, Ea=0.1)  # the opponent scales a by 0.9 or 1.1
    assert found.x[0] == pytest.approx(a @ b / (a @ a), rel=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": [1, 2, 3]}, r"b has shape \(3,\).*A has shape \(2, 2\)"),
        ({"b": [1, np.nan]}, r"b\[1\] is nan"),
        ({"Q": 0}, "Q must be positive definite"),
        ({"W": [1, -1]}, "weight in W must be at least 0"),
        ({"W": [[1, 2], [2, 1]]}, "W must be positive semidefinite"),
        ({"W": [1, 1, 1]}, r"W has shape \(3,\)"),
        ({"M": 1}, "M has shape"),
        ({"Ea": [1, 2, 3]}, "Ea has shape"),
        ({"Eb": [1, 2]}, "Eb has shape"),
        ({"M": np.ones((2, 5000))}, "practical limit"),
        ({"b": [1e200, 1]}, "too large for floating point"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(rt.ModelError, match=message):
        rt.robust_least_squares(**{"A": np.eye(2), "b": [1, 2], "Q": 1, "M": [1, 0], "Ea": [0, 1]} | change)
