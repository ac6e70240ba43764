from ._designs.least_squares import robust_least_squares

__all__ = ["robust_least_squares"]
