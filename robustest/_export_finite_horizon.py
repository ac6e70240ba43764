from ._analysis.adversary import adversary
from ._analysis.worst_case import covariance_bound
from ._designs.finite_horizon import finite_horizon

__all__ = ["adversary", "covariance_bound", "finite_horizon"]
