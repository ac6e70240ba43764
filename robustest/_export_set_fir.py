from ._designs.set_fir import set_fir
from ._engines.ellipsoid import SetEstimate

__all__ = ["SetEstimate", "set_fir"]
