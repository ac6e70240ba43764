from ._designs.hinf_fir import hinf_fir
from ._designs.hinf_recursive import hinf_recursive

__all__ = ["hinf_fir", "hinf_recursive"]
