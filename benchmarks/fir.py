"""FIR filters against this library's Kalman filter, on the radar, after design."""

import time
from collections.abc import Callable

import numpy as np

import robustest as rt

STEPS = 100_000


def microseconds(work: Callable[[rt.Estimator], object], estimator: rt.Estimator, steps: int) -> float:
    """Processor time for each step: the best of three runs, after one that completes the design."""
    times = []
    for _ in range(4):
        start = time.process_time()
        work(estimator)
        times.append(time.process_time() - start)
    return 1e6 * min(times[1:]) / steps


def streamed(estimator: rt.Estimator, y: np.ndarray) -> None:
    stream = estimator.stream()
    for sample in y:
        stream.step(sample)


def main() -> None:
    radar, rng = rt.systems.radar(), np.random.default_rng(0)
    y = rt.simulate(radar, STEPS, seed=rng).y
    gapped = np.where(rng.random(y.shape) < 0.1, np.nan, y)
    cases: dict[str, tuple[Callable[[rt.Estimator], object], int]] = {
        "1 series of 100,000": (lambda f: f.run(y), STEPS),
        "100 series of 1,000": (lambda f: f.run(y.reshape(100, -1, 1)), STEPS),
        "10% missing": (lambda f: f.run(gapped), STEPS),
        "stream": (lambda f: streamed(f, y[:3000]), 3000),
        "stream, 10% missing": (lambda f: streamed(f, gapped[:3000]), 3000),
    }
    filters = {
        "UFIR, N = 20": rt.ufir(radar, 20),
        "OFIR, N = 20": rt.ofir(radar, 20),
        "UFIR, N = 66": rt.ufir(radar, 66),
    }
    print(f"| Work | Kalman, µs a step | {' | '.join(f'{name}, times Kalman' for name in filters)} |")
    print("| :-- |" + " --: |" * (1 + len(filters)))
    for case, (work, steps) in cases.items():
        kalman = microseconds(work, rt.kalman(radar), steps)
        ratios = (f"{microseconds(work, estimator, steps) / kalman:.2f}" for estimator in filters.values())
        print(f"| {case} | {kalman:.3g} | {' | '.join(ratios)} |")

    def varying(design: Callable[[rt.Model], rt.Estimator], steps: int) -> float:
        model = radar.replace(F=[[[1, dt], [0, 1]] for dt in rng.uniform(0.01, 0.04, steps)])
        return microseconds(lambda f: f.run(y[:steps]), design(model), steps)

    kalman = varying(rt.kalman, 20_000)
    times = (
        varying(lambda model: rt.ufir(model, 20), 20_000),
        varying(lambda model: rt.ofir(model, 20), 300),
        varying(lambda model: rt.ufir(model, 66), 20_000),
    )
    print(f"| irregular time steps | {kalman:.3g} | {' | '.join(f'{t / kalman:.2f}' for t in times)} |")


if __name__ == "__main__":
    main()
