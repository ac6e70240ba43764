from ._designs.minimax_regret import minimax_regret
from ._designs.ofir import ofir
from ._designs.ufir import ufir

__all__ = ["minimax_regret", "ofir", "ufir"]
