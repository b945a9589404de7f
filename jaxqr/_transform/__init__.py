"""How a kernel becomes a JAX function: arguments, primitives, rules, the driver, placement."""
