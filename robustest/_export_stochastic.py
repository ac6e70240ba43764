from ._designs.stochastic_hinf import stochastic_hinf

__all__ = ["stochastic_hinf"]
