"""Random norm-bounded uncertainties, shared by the tests of the four designs that take or ignore one."""

import numpy as np

import robustest as rt

UNITS = np.array([1e9, 1.0, 1e-3])


def random_uncertainty(seed, model, size=0.15, *, Eg=True, My=False, M=True):
    rng, lead = np.random.default_rng(1000 + seed), () if model.steps is None else (model.steps,)
    return rt.NormBounded(
        M=M * size * rng.normal(size=(*lead, model.n, 2)),
        Ef=0.5 * rng.normal(size=(*lead, 2, model.n)),
        Eg=0.5 * rng.normal(size=(*lead, 2, model.m)) if Eg else None,
        My=size * rng.normal(size=(*lead, model.p, 2)) if My else None,
    )


def in_units(uncertainty):
    return uncertainty.replace(M=UNITS[:, None] * uncertainty.M, Ef=uncertainty.Ef / UNITS)


def rotations(rng, *lead):
    """Contractions of norm one in every direction."""
    return np.linalg.qr(rng.normal(size=(*lead, 2, 2)))[0] * rng.choice([-1, 1], size=(*lead, 1, 2))


def gapped(seed, steps, p):
    y = np.random.default_rng(seed).normal(size=(steps, p))
    y[2], y[4, 0] = np.nan, np.nan
    return y
