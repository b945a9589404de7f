"""QR factorization: reflectors, rotations, each algorithm, rank and the derivatives."""
