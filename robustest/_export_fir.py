from ._designs.ufir import ufir

__all__ = ["ufir"]
