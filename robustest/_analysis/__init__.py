"""Simulation, and the exact error of a linear estimator under any true system."""
