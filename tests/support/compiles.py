"""Count what JAX compiles."""

import jax


def compilations(caplog, call):
    """The number of programs that ``call()`` compiles, by JAX's log."""
    caplog.clear()
    with jax.log_compiles():
        call()
    return caplog.text.count("Compiling")
