"""Design, run and judge state estimators for models that are wrong."""

import importlib
from typing import Any

from . import lmi, systems
from ._analysis.judge import error_covariance, frequency_response, h2_norm, hinf_norm
from ._analysis.simulation import Trajectory, simulate
from ._compare import Comparison, compare
from ._core.errors import GuaranteeWarning, InfeasibleError, ModelError
from ._core.model import Model
from ._core.uncertainty import Colored, Multiplicative, NormBounded, QuadraticConstraint
from ._designs.fixed_gain import fixed_gain
from ._designs.kalman import kalman
from ._engines.estimator import Estimate, Estimator, Stream
from ._engines.fir import FIREstimator
from ._engines.recursive import RecursiveEstimator
from ._engines.schedule import Gains

for _name in ["least_squares", "norm_bounded", "finite_horizon", "fir", "hinf_lmi", "stochastic", "set_fir", "data"]:
    try:
        _module = importlib.import_module(f"._export_{_name}", __name__)
        globals().update({key: getattr(_module, key) for key in _module.__all__})
    except Exception as _error:
        print(f"_export_{_name} does not import: {_error!r}")


def __getattr__(name: str) -> Any:
    if name in ("exercises", "ledger", "plots"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module 'robustest' has no attribute {name!r}")
