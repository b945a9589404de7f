"""QR factorization: kernels, updates and their derivatives."""
