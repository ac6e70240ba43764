from ._analysis.whiteness import Whiteness, whiteness
from ._core.polynomial import polynomial_model
from ._designs.identify import identify_noise

__all__ = ["Whiteness", "identify_noise", "polynomial_model", "whiteness"]
