"""Least squares: solvers, refinement and their derivatives."""
