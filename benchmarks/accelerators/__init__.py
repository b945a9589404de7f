"""What programs cost on a GPU and a TPU, read from their makers' compilers. Nothing is run."""
