"""The vocabulary of kernels, for one matrix or for many side by side. `indexing` explains how."""
