"""Kernels for small matrices, taken apart into operations on single entries, for accelerators.

XLA fuses elementwise operations without limit, but stops at sums, slices and concatenations. So the
`interpreter` runs a kernel's jaxpr on NumPy arrays of `scalars`. The `moves` then cost nothing,
fixed masks vanish, and loops of known length unroll. Under `jax.vmap`, what is left is elementwise
over the batch, and takes a launch or two.
"""
