"""Run on the CPU the very program that a GPU or a TPU would be given."""

import dataclasses
import re

import jax
import numpy as np
from jaxlib.mlir.dialects import stablehlo

# What a model of a TPU does to a float64: round it to 48 bits and the range of float32, and to a
# multiple of 2⁻¹²⁶, below which the second float32 of its pair is flushed to zero.
_ROUND = """
func.func private @NAME(%x: TYPE) -> TYPE {
  %up = stablehlo.constant dense<8.5070591730234616e+37> : TYPE
  %down = stablehlo.constant dense<1.1754943508222875e-38> : TYPE
  %one = stablehlo.constant dense<1.0> : TYPE
  %size = stablehlo.abs %x : TYPE
  %small = stablehlo.compare LT, %size, %one : (TYPE, TYPE) -> MASK
  %units = stablehlo.multiply %x, %up : TYPE
  %whole = stablehlo.round_nearest_even %units : TYPE
  %coarse = stablehlo.multiply %whole, %down : TYPE
  %either = stablehlo.select %small, %coarse, %x : MASK, TYPE
  %y = stablehlo.reduce_precision %either, format = e8m47 : TYPE
  return %y : TYPE
}
"""
_ROUND_COMPLEX = """
func.func private @NAME(%z: TYPE) -> TYPE {
  %x = stablehlo.real %z : (TYPE) -> PART
  %y = stablehlo.imag %z : (TYPE) -> PART
  %u = func.call @REAL(%x) : (PART) -> PART
  %v = func.call @REAL(%y) : (PART) -> PART
  %w = stablehlo.complex %u, %v : TYPE
  return %w : TYPE
}
"""
_ARITHMETIC = "add|subtract|multiply|divide|r?sqrt|abs|exponential|log|power|reduce"
_ARITHMETIC += "|dot_general|triangular_solve"
_DOUBLES = r"tensor<[\dx]*(?:f64|complex<f64>)>"
_RESULT = re.compile(
    rf'^ *%(\w+) = ("?stablehlo\.(?:{_ARITHMETIC})\b.*({_DOUBLES})) loc\(.*$',
    re.MULTILINE,
)


def _in_tpu_arithmetic(text):
    """The module, with the result of each operation on float64 rounded. A product counts as one."""
    functions = {}

    def rounding(tensor):
        name = "round_" + re.sub(r"\W", "", tensor)
        part = tensor.replace("complex<f64>", "f64")
        body = _ROUND if part == tensor else _ROUND_COMPLEX.replace("REAL", rounding(part))
        body = body.replace("PART", part).replace("MASK", part.replace("f64", "i1"))
        functions[name] = body.replace("NAME", name).replace("TYPE", tensor)
        return name

    def rounded(match):
        value, operation, tensor = match.groups()
        call = f"func.call @{rounding(tensor)}(%exact_{value}) : ({tensor}) -> {tensor}"
        return f"%exact_{value} = {operation}\n%{value} = {call}"

    return _with_functions(_RESULT.sub(rounded, text), functions)


def _with_functions(text, functions):
    head, end, tail = text.rpartition("\n} loc")
    return head + "".join(functions.values()) + end + tail


# A model of NVIDIA's instructions. `abs.f64` leaves a NaN as it is. The float32 division and square
# root that XLA asks for go through a rounded reciprocal, and so may be off in the last two bits.
# A product is rounded before it is added. Here a `select` keeps the CPU from fusing the two.
_PRODUCT = """(%x: TYPE, %f: TYPE) -> TYPE {
  %p = stablehlo.multiply %x, %f : TYPE
  %other = stablehlo.negate %p : TYPE
  %nan = stablehlo.compare NE, %p, %p : (TYPE, TYPE) -> MASK
  %y = stablehlo.select %nan, %other, %p : MASK, TYPE"""
_COMPLEX_PRODUCT = """(%x: TYPE, %f: TYPE) -> TYPE {
  %a = stablehlo.real %x : (TYPE) -> PART
  %b = stablehlo.imag %x : (TYPE) -> PART
  %c = stablehlo.real %f : (TYPE) -> PART
  %d = stablehlo.imag %f : (TYPE) -> PART
  %ac = stablehlo.multiply %a, %c : PART
  %bd = stablehlo.multiply %b, %d : PART
  %ad = stablehlo.multiply %a, %d : PART
  %bc = stablehlo.multiply %b, %c : PART
  %u = stablehlo.subtract %ac, %bd : PART
  %v = stablehlo.add %ad, %bc : PART
  %y = stablehlo.complex %u, %v : TYPE"""
_ON_A_GPU = {
    ("multiply", "f32"): _PRODUCT,
    ("multiply", "f64"): _PRODUCT,
    ("multiply", "complex<f32>"): _COMPLEX_PRODUCT,
    ("multiply", "complex<f64>"): _COMPLEX_PRODUCT,
    ("abs", "f64"): """(%x: TYPE) -> TYPE {
  %size = stablehlo.abs %x : TYPE
  %nan = stablehlo.compare NE, %x, %x : (TYPE, TYPE) -> MASK
  %y = stablehlo.select %nan, %x, %size : MASK, TYPE""",
    ("divide", "f32"): """(%x: TYPE, %d: TYPE) -> TYPE {
  %one = stablehlo.constant dense<1.0> : TYPE
  %most = stablehlo.constant dense<1.0e+37> : TYPE
  %size = stablehlo.abs %d : TYPE
  %usual = stablehlo.compare LT, %size, %most : (TYPE, TYPE) -> MASK
  %over = stablehlo.divide %one, %d : TYPE
  %rough = stablehlo.multiply %x, %over : TYPE
  %exact = stablehlo.divide %x, %d : TYPE
  %y = stablehlo.select %usual, %rough, %exact : MASK, TYPE""",
    ("sqrt", "f32"): """(%x: TYPE) -> TYPE {
  %one = stablehlo.constant dense<1.0> : TYPE
  %exact = stablehlo.sqrt %x : TYPE
  %over = stablehlo.divide %one, %exact : TYPE
  %rough = stablehlo.multiply %x, %over : TYPE
  %usual = stablehlo.is_finite %rough : (TYPE) -> MASK
  %y = stablehlo.select %usual, %rough, %exact : MASK, TYPE""",
}
_INSTRUCTION = re.compile(
    r"stablehlo\.(abs|divide|multiply|sqrt) ([^:\n]*) : (tensor<[\dx]*(f\d+|complex<f\d+>)>)"
)


def _in_gpu_arithmetic(text):
    functions = {}

    def replaced(match):
        operation, operands, tensor, dtype = match.groups()
        if (operation, dtype) not in _ON_A_GPU:
            return match[0]
        name, body = operation + re.sub(r"\W", "_", tensor), _ON_A_GPU[operation, dtype]
        # The products of the parts of a complex number are modelled in their turn.
        part = re.sub(r"complex<(\w+)>", r"\1", tensor)
        body = _INSTRUCTION.sub(replaced, body.replace("PART", part))
        body = f"\nfunc.func private @{name}{body}\n  return %y : TYPE\n}}"
        functions[name] = body.replace("TYPE", tensor).replace("MASK", tensor.replace(dtype, "i1"))
        types = ", ".join([tensor] * len(operands.split(",")))
        return f"func.call @{name}({operands}) : ({types}) -> {tensor}"

    return _with_functions(_INSTRUCTION.sub(replaced, text), functions)


def as_on_tpu(x):
    """A NumPy array as the model would store it."""
    if x.dtype == np.complex128:
        return as_on_tpu(x.real) + 1j * as_on_tpu(x.imag)
    if x.dtype != np.float64:
        return x
    unit = 2.0 ** np.maximum(np.frexp(x)[1] - 48, -126)
    return np.round(x / unit) * unit


def exported(function, platform, *args):
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    return jax.export.export(jax.jit(function), platforms=[platform], disabled_checks=anywhere)(
        *args
    )


def _rewritten(program, rewrite):
    text, version = rewrite(program.mlir_module()), stablehlo.get_current_version()
    serialized = stablehlo.serialize_portable_artifact_str(text, version)
    return dataclasses.replace(program, mlir_module_serialized=serialized)


def in_gpu_model(program):
    """A program that was `exported` for a GPU, as a function in a model of its arithmetic."""
    # In jaxlib 0.10.2, YNNPACK gets some of the sums over lanes in such a program wrong.
    options = {"xla_cpu_experimental_ynn_fusion_type": ""}
    return jax.jit(_rewritten(program, _in_gpu_arithmetic).call, compiler_options=options)


def on_gpu(function):
    """``function`` as it is lowered for a GPU, in that model."""
    return lambda *args: in_gpu_model(exported(function, "cuda", *args))(*args)


def in_tpu_model(function, platform="tpu"):
    """``function`` as it is lowered for a TPU, in a model of its float64."""

    def run(*args):
        args = [as_on_tpu(np.asarray(x)) for x in args]
        return _rewritten(exported(function, platform, *args), _in_tpu_arithmetic).call(*args)

    return run
