"""Least squares.

`plan` chooses the `methods` for a call. `fit` runs one of them, which factors the `problem` and so
can solve its `augmented` system. `solve` makes that an operation, and each of its derivatives
another solve. `problems` holds what is built on all that.
"""
