"""Measure jaxqr against JAX's own routines. Run nothing else meanwhile."""

import argparse
import os
import platform

import jax

from benchmarks import (
    accuracy,
    bounded,
    cores,
    costs,
    first_call,
    functions,
    growth,
    programs,
    steps,
    swap,
    sweep,
    table,
    units,
    weighted,
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
commands = parser.add_subparsers(required=True)

command = commands.add_parser("table", help=table.__doc__)
command.add_argument(
    "rows", nargs="?", default="", help="a regular expression, such as 'lstsq 8192'"
)
command.add_argument("--dtype", nargs="+", choices=["float32", "float64"], default=["float32"])
command.set_defaults(run=lambda args: table.main(args.rows, args.dtype))

command = commands.add_parser("weighted", help=weighted.__doc__)
command.add_argument("jobs", nargs="?", default="", help="a regular expression, such as 'ridge'")
command.add_argument("--dtype", nargs="+", choices=["float32", "float64"], default=["float32"])
command.set_defaults(run=lambda args: weighted.main(args.jobs, args.dtype))

command = commands.add_parser("sweep", help=sweep.__doc__)
command.add_argument("--jobs", nargs="+", choices=["qr", "lstsq"], default=["qr", "lstsq"])
command.add_argument("--plot", default="sweep.png", help="where to save the plot")
command.set_defaults(run=lambda args: sweep.main(args.jobs, args.plot))

command = commands.add_parser("programs", help=programs.__doc__)
command.add_argument("names", nargs="?", default="", help="a regular expression, such as 'Kabsch'")
command.set_defaults(run=lambda args: programs.main(args.names))

command = commands.add_parser("first-call", help=first_call.__doc__)
command.set_defaults(run=lambda args: first_call.main())

command = commands.add_parser("functions", help=functions.__doc__)
command.set_defaults(run=lambda args: functions.main())

command = commands.add_parser("costs", help=costs.__doc__)
command.add_argument("jobs", nargs="?", default="", help="a regular expression, such as 'penalty'")
command.set_defaults(run=lambda args: costs.main(args.jobs))

command = commands.add_parser("bounds", aliases=["nnls"], help=bounded.__doc__)
command.add_argument("jobs", nargs="?", default="", help="a regular expression, such as '= 1'")
command.set_defaults(run=lambda args: bounded.main(args.jobs))

command = commands.add_parser("swap", help=swap.__doc__)
command.set_defaults(run=lambda args: swap.main())

command = commands.add_parser("cores", help=cores.__doc__)
command.set_defaults(run=lambda args: cores.main(), devices=os.cpu_count())

command = commands.add_parser("growth", help=growth.__doc__)
command.add_argument("jobs", nargs="?", default="", help="a regular expression, such as 'update'")
command.set_defaults(run=lambda args: growth.main(args.jobs))

command = commands.add_parser("steps", help=steps.__doc__)
command.set_defaults(run=lambda args: steps.main())

command = commands.add_parser("accuracy", help=accuracy.__doc__)
command.set_defaults(run=lambda args: accuracy.main())

command = commands.add_parser("units", help=units.__doc__.splitlines()[0])
command.set_defaults(run=lambda args: units.main())

args = parser.parse_args()
if "devices" in args:
    jax.config.update("jax_num_cpu_devices", args.devices)
# By default an accelerator rounds the peers' products to a few digits. The CPU never does, and
# asking it for the highest precision would only slow some peers down.
if jax.default_backend() != "cpu":
    jax.config.update("jax_default_matmul_precision", "highest")
machine = f"{jax.devices()[0].device_kind}, {platform.machine()}, {os.cpu_count()} cores"
print(f"JAX {jax.__version__}, {machine}\n")
args.run(args)
