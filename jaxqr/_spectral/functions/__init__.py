"""Functions of a matrix that are smooth where its eigenvectors or singular vectors are not.

Each is written as a Taylor expansion about the decomposition of A, which is held fixed. Its terms
never divide by a gap, so its derivatives are right at repeated values, and to any order.
"""
