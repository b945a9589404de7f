"""The forms of JAX's operations that the interpreter is tested on.

A caller's function can bring any operation into a kernel, and a later JAX any new parameter. A
kernel with one of those runs in lanes, which is slower and always right.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# The parameters that the interpreter reads or passes on. Any other has to be None.
_READ = {
    "argmax": "axes index_dtype",
    "argmin": "axes index_dtype",
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "broadcast_dimensions shape",
    "concatenate": "dimension",
    "cond": "branches",
    "convert_element_type": "new_dtype weak_type",
    "custom_jvp_call": "call_jaxpr",
    "custom_linear_solve": "const_lengths jaxprs",
    "dynamic_slice": "slice_sizes",
    "empty2": "dtype",
    "gather": "dimension_numbers slice_sizes",
    "integer_pow": "y",
    "iota": "dimension dtype shape",
    "jaxqr_product": "axis_a axis_b",
    "jit": "jaxpr",
    "pad": "padding_config",
    "reshape": "dimensions new_sizes",
    "rev": "dimensions",
    "round": "rounding_method",
    "scan": "jaxpr length reverse",
    "slice": "limit_indices start_indices strides",
    "split": "axis sizes",
    "squeeze": "dimensions",
    "stack": "axis",
    "transpose": "permutation",
    "unstack": "axis",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
    **{f"reduce_{name}": "axes" for name in ("and", "max", "min", "or", "prod", "sum")},
}

# Parameters that have no effect on a value, for the operands that the interpreter accepts.
_IGNORED = {
    "custom_jvp_call": "jvp_jaxpr_fun num_consts symbolic_zeros",
    "empty2": "memory_space",
    "gather": "fill_value indices_are_sorted mode unique_indices",
    "jit": "compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline "
    "keep_unused name out_layouts out_shardings",
    "scan": "ft_in ft_out num_carry num_consts unroll",
}

# What else an operation has to satisfy, given its parameters.
_CONDITIONS: dict[str, Callable[[Any], bool]] = {
    "broadcast_in_dim": lambda p: bool((np.diff(p["broadcast_dimensions"]) > 0).all()),
    "while": lambda p: p["cond_jaxpr"].out_avals[0].shape == (),  # else each entry has its own test
}


def _holds_numbers(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def _has_tested_form(equation: Any) -> bool:
    name, p = equation.primitive.name, equation.params
    known = f"{_READ.get(name, '')} {_IGNORED.get(name, '')}".split()
    return (
        all(key in known or value is None for key, value in p.items())
        and all(map(_holds_numbers, (*equation.invars, *equation.outvars)))
        and (name not in _CONDITIONS or _CONDITIONS[name](p))
    )


def is_tested(jaxpr: Any) -> bool:
    """Whether a closed jaxpr has only such forms. Those inside its operations are not read."""
    return (
        not jaxpr.effects
        and not any(isinstance(x, jax.core.Tracer) for x in jaxpr.consts)
        and all(map(_holds_numbers, jaxpr.constvars))
        and all(map(_has_tested_form, jaxpr.eqns))
    )
