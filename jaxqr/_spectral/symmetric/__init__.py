"""The eigenvalues and eigenvectors of a Hermitian matrix."""
