"""Checks for the coding exercises."""

from ._check import check

__all__ = ["check"]
