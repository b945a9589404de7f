"""The ways to solve a scaled least-squares problem, and the `choice` among them."""
