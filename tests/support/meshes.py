"""Meshes of the four CPU devices that the tests are given, even on a machine with one GPU."""

import jax


def cpu_mesh(shape, names, axis_types=None):
    return jax.make_mesh(shape, names, axis_types, devices=jax.devices("cpu"))
