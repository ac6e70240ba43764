from ._designs.ofir import ofir
from ._designs.ufir import ufir

__all__ = ["ofir", "ufir"]
