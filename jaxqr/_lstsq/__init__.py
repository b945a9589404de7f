"""Least squares.

`solve` is the operation. It hands a `Problem` to the `boundary`, which scales it and calls one of
the `methods`. `derivatives` and `refinement` then work from the `factor` that the method left.
`problems` holds what is built on all that.
"""
