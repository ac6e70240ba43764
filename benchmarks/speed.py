"""Run time beside statsmodels, simdkalman and FilterPy, on a two-state tracker. Our times include the design."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import simdkalman
from filterpy.kalman import KalmanFilter as FilterPy
from statsmodels.tsa.statespace.kalman_filter import MEMORY_CONSERVE, MEMORY_NO_FILTERED_MEAN, KalmanFilter

import robustest as rt
from robustest.plots import Table

TRACKER = rt.Model(F=[[1, 1], [0, 1]], G=[0.5, 1], H=[1, 0], Q=0.1, R=4, P0=10)
STEPS = 100_000


def race(*jobs: Callable[[], Any], repeats: int = 5) -> tuple[list[float], list[Any]]:
    """Each job's best time in seconds, and its result. The jobs take turns, so that load affects them alike."""
    seconds, results = [np.inf] * len(jobs), [None] * len(jobs)
    for _ in range(repeats):
        for i, job in enumerate(jobs):
            start = time.perf_counter()
            results[i] = job()
            seconds[i] = min(seconds[i], time.perf_counter() - start)
    return seconds, results


def with_robustest(model: rt.Model, y: np.ndarray) -> np.ndarray:
    return rt.kalman(model).run(y).filtered


def with_stream(model: rt.Model, y: np.ndarray) -> np.ndarray:
    stream = rt.kalman(model).stream()
    return np.array([stream.step(sample).filtered for sample in y])


def with_statsmodels(model: rt.Model, y: np.ndarray) -> np.ndarray:
    peer = KalmanFilter(model.p, model.n, model.m)
    peer.bind(y)
    peer["transition"] = (model.F if model.F.ndim == 2 else np.moveaxis(model.F, 0, -1)).copy()
    peer["design"], peer["selection"], peer["state_cov"], peer["obs_cov"] = (
        M.copy() for M in (model.H, model.G, model.Q, model.R)
    )
    peer.initialize_known(model.x0.copy(), model.P0.copy())
    return peer.filter(conserve_memory=MEMORY_CONSERVE ^ MEMORY_NO_FILTERED_MEAN).filtered_state.T


def with_simdkalman(model: rt.Model, y: np.ndarray) -> np.ndarray:
    peer = simdkalman.KalmanFilter(model.F, model.G @ model.Q @ model.G.T, model.H, model.R)
    options = {"smoothed": False, "filtered": True, "covariances": False, "observations": False}
    return peer.compute(y[:, :, 0], 0, model.x0, model.P0, **options).filtered.states.mean


def with_filterpy(model: rt.Model, y: np.ndarray, predicted: bool = False) -> np.ndarray:
    peer = FilterPy(model.n, model.p)
    peer.x, peer.P, peer.H, peer.R = model.x0.copy(), model.P0.copy(), model.H, model.R
    peer.Q, rows = model.G @ model.Q @ model.G.T, []
    transitions = np.broadcast_to(model.F, (len(y), model.n, model.n))
    for sample, missing, F in zip(y, np.isnan(y[:, 0]).tolist(), transitions, strict=True):
        before = peer.x
        peer.update(None if missing else sample)
        rows.append(before if predicted else peer.x)
        peer.predict(F=F)
    return np.array(rows)


def against_peers() -> Table:
    rng = np.random.default_rng(0)
    long, batch = rt.simulate(TRACKER, STEPS, seed=0).y, rt.simulate(TRACKER, 1000, runs=500, seed=0).y
    gapped = np.where(rng.random(long.shape) < 0.1, np.nan, long)
    F = np.tile(TRACKER.F, (STEPS, 1, 1))
    F[:, 0, 1] = rng.uniform(0.5, 1.5, STEPS)
    varying = TRACKER.replace(F=F)
    uneven = rt.simulate(varying, STEPS, seed=0).y
    cases = [
        ("1 series of 100,000", TRACKER, long, with_robustest, with_statsmodels),
        ("500 series of 1,000", TRACKER, batch, with_robustest, with_simdkalman),
        ("10% missing", TRACKER, gapped, with_robustest, with_statsmodels),
        ("10% missing", TRACKER, gapped, with_robustest, with_filterpy),
        ("time-varying F", varying, uneven, with_robustest, with_statsmodels),
        ("time-varying F", varying, uneven, with_robustest, with_filterpy),
        ("`stream().step`", TRACKER, long[:20_000], with_stream, with_filterpy),
        ("`stream().step`, 10% missing", TRACKER, gapped[:20_000], with_stream, with_filterpy),
    ]
    rows = []
    for work, model, y, *methods in cases:
        repeats = 2 if with_filterpy in methods else 7
        (ours, theirs), results = race(*(partial(method, model, y) for method in methods), repeats=repeats)
        np.testing.assert_allclose(results[0], results[1], rtol=1e-7, atol=1e-5)
        peer = methods[1].__name__.removeprefix("with_")
        rows.append([work, peer, 1e6 * theirs / y.size, 1e6 * ours / y.size, theirs / ours])
    return Table(["Kalman filter", "peer", "peer, µs a step", "ours, µs a step", "times faster"], rows, digits=3)


def after_design() -> Table:
    """The designs that need a stable plant use the tracker with a leak."""
    model = TRACKER.replace(F=[[0.95, 1], [0, 0.9]])
    uncertainty, y = rt.NormBounded(M=[0, 0.01], Ef=[0, 1]), rt.simulate(model, STEPS, seed=0).y
    designs = {
        "regularized": rt.regularized(model, uncertainty),
        "hinf": rt.hinf(model, gamma=10),
        "guaranteed_cost": rt.guaranteed_cost(model, uncertainty),
        "set_valued": rt.set_valued(model, uncertainty, epsilon=0.01),
        "finite_horizon": rt.finite_horizon(model, uncertainty),
        "stochastic_hinf": rt.stochastic_hinf(model, rt.Multiplicative(H=[0.1, 0])),
        "hinf_recursive": rt.hinf_recursive(model),
        "ufir": rt.ufir(model, horizon=20),
        "ofir": rt.ofir(model, horizon=20),
        "hinf_fir": rt.hinf_fir(model, horizon=20),
        "minimax_regret": rt.minimax_regret(model, [rt.Colored(0), rt.Colored(0.9)], horizon=20),
        "set_fir": rt.set_fir(model, rt.QuadraticConstraint(Ex=[0.01, 0], budget=100), horizon=20),
    }
    rows = []
    for name, estimator in designs.items():
        (base, ours), _ = race(partial(with_robustest, model, y), partial(estimator.run, y), repeats=7)
        rows.append([f"`{name}`", 1e6 * ours / STEPS, ours / base])
    return Table(["After design, 100,000 steps", "µs a step", "times our Kalman"], rows, digits=3)


def growth() -> Table:
    rows = []
    for work, runs, steps, missing in [
        ("1 series", (1, 1), (STEPS, 10 * STEPS), 0.0),
        ("series of 1,000", (500, 5000), (1000, 1000), 0.0),
        ("1 series, 10% missing", (1, 1), (STEPS, 10 * STEPS), 0.1),
    ]:
        for count, length in zip(runs, steps, strict=True):
            rng = np.random.default_rng(0)
            y = np.where(rng.random((count, length, 1)) < missing, np.nan, rng.normal(size=(count, length, 1)))
            (seconds,), _ = race(partial(with_robustest, TRACKER, y), repeats=3)
            tracemalloc.start()
            with_robustest(TRACKER, y)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            rows.append([work, f"{y.size:,}", 1e6 * seconds / y.size, peak / y.size])
    return Table(["Growth", "samples", "µs a step", "peak bytes a step"], rows, digits=3)


def exact_against_simulated() -> Table:
    """The nominal Kalman filter's curve in Sayed's Figure 2: 1,000 steps, averaged over a uniform constant Δ."""
    model, uncertainty = rt.systems.sayed()

    def exact() -> np.ndarray:
        estimator, (nodes, weights) = rt.kalman(model), np.polynomial.legendre.leggauss(32)
        truths = (uncertainty.apply(model, delta) for delta in nodes)
        P = [rt.error_covariance(estimator, truth, steps=1000, which="predicted") for truth in truths]
        return weights / 2 @ np.trace(P, axis1=2, axis2=3)

    rng = np.random.default_rng(0)
    runs = [rt.simulate(uncertainty.apply(model, delta), 1000, seed=rng) for delta in rng.uniform(-1, 1, 500)]

    def simulated() -> np.ndarray:
        return np.array([((run.x - with_filterpy(model, run.y, predicted=True)) ** 2).sum(axis=1) for run in runs])

    ((ours,), (curve,)), ((theirs,), (squares,)) = race(exact), race(simulated, repeats=1)
    late = squares[:, 500:].mean(axis=1)
    assert abs(late.mean() - curve[500:].mean()) < 4 * late.std() / np.sqrt(len(late)), "The two curves disagree."
    header = ["Sayed's Figure 2", "500 FilterPy runs, s", "exact, s", "times faster"]
    return Table(header, [["nominal Kalman curve", theirs, ours, theirs / ours]], digits=3)


def main() -> None:
    for section in (against_peers, after_design, growth, exact_against_simulated):
        print(section(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
