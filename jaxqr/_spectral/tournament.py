"""The order in which Jacobi methods pair up rows, so that many rotations can go at once."""

from collections.abc import Callable
from typing import Any


def seated(rows: Any) -> list[Any]:
    """Two halves that face each other, and the odd row, if there is one, which rests."""
    half = len(rows) // 2
    return [rows[:half], rows[half : 2 * half], rows[2 * half :]]


def next_seats(seats: list[Any], join: Callable[..., Any]) -> list[Any]:
    """A round-robin tournament: the rows ``p`` have faced ``q``, and now all move on by a seat."""
    p, q, resting = seats
    if len(resting) and len(p) == 1:
        return [resting, p, q]
    if len(resting):
        return seated(join([resting, p[:-1], q[1:], p[-1:], q[:1]]))
    return seated(join([p[:1], q[:1], p[1:-1], q[1:], p[1:][-1:]]))  # the first row stays put
