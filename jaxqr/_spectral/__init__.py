"""Eigenvalues and singular values: reductions, iterations and their derivatives."""
