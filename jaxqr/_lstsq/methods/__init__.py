"""The ways to factor and solve a scaled least-squares problem. Each file has one."""
