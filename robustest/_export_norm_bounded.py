from ._analysis.steady_bound import steady_bound
from ._designs.central_hinf import hinf
from ._designs.guaranteed_cost import guaranteed_cost
from ._designs.regularized import regularized
from ._designs.set_valued import set_valued

__all__ = ["guaranteed_cost", "hinf", "regularized", "set_valued", "steady_bound"]
