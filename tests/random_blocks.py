"""Random norm-bounded uncertainties."""

import numpy as np

import robustest as rt


def random_uncertainty(seed, model, i=1, j=1, parts="", size=0.3):
    rng = np.random.default_rng(100 + seed)
    return rt.NormBounded(
        M=size * rng.normal(size=(model.n, i)) / np.sqrt(model.n * i),
        Ef=rng.normal(size=(j, model.n)) / np.sqrt(j),
        Eg=rng.normal(size=(j, model.m)) if "Eg" in parts else None,
        My=size * rng.normal(size=(model.p, i)) if "My" in parts else None,
    )
