"""The vocabulary of kernels: indexing, sums, products, scaling and choices, lane by lane."""
