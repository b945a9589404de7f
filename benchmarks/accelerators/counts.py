"""Count what a compiled program does on its usual path.

A branch goes its cheaper way, and the loop over members that need the fallback does not run. Any
other loop whose length depends on the data takes a given number of steps.
"""

import math
import re
from collections import Counter
from typing import NamedTuple

# These take no launch, and nor does the end of an operation that ran in the background.
_BOOKKEEPING = "parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|after-all|.*-done"


class Counts(NamedTuple):
    """What a program takes.

    Attributes:
        launches: Its operations. A call to a vendor's library is one, whatever happens inside.
        megabytes: The size of their results. An update in place counts as its whole array.
        waits: The branches and loop tests, for each of which a GPU waits for the host.
        kilocycles: The sum of the TPU compiler's estimates. It gives none for some operations.
    """

    launches: float
    megabytes: float
    waits: float
    kilocycles: float


class _Instruction(NamedTuple):
    type: str
    opcode: str
    line: str

    def callee(self, role: str) -> str:
        return re.findall(rf"\b{role}=%([\w.-]+)", self.line)[0]

    def branches(self) -> list[str]:
        named = re.findall(r"branch_computations=\{[^}]*|(?:true|false)_computation=\S+", self.line)
        return re.findall(r"%([\w.-]+)", " ".join(named))

    def own_cost(self) -> Counter[str]:
        arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", self.type)
        bits = sum(
            int(width or 8) * math.prod(map(int, filter(None, sizes.split(","))))
            for width, sizes in arrays
        )
        cycles = sum(map(int, re.findall(r'"estimated_cycles":"(\d+)', self.line)))
        return Counter(launches=1, bits=bits, cycles=cycles)


def _computations(text: str) -> dict[str, list[_Instruction]]:
    """The instructions of each computation. The main one is under "ENTRY"."""
    found: dict[str, list[_Instruction]] = {}
    for line in text.splitlines():
        if header := re.match(r"(ENTRY)|%([\w.-]+) \(", line):
            current = found.setdefault(header[1] or header[2], [])
        elif parts := re.match(r"\s+(?:ROOT )?%\S+ = (.+?) ([a-z][a-z0-9-]*)\(", line):
            current.append(_Instruction(parts[1], parts[2], line))
    return found


def _known_length(loop: _Instruction, test: list[_Instruction]) -> int | None:
    """The GPU compiler notes it. On a TPU it is the constant with which a counter is compared."""
    noted = re.findall(r'"known_trip_count":\{"n":"(\d+)', loop.line)
    if not noted and "direction=LT" in test[-1].line:
        noted = [n for x in test for n in re.findall(r"= s32\[\]\S* constant\((\d+)\)", x.line)]
    return int(noted[0]) if len(noted) == 1 else None


def count(text: str, steps: int) -> Counts:
    """From the text of a compiled program. A loop of unknown length takes so many ``steps``."""
    computations, wait = _computations(text), Counter(waits=1)

    def repeated(cost: Counter[str], times: int) -> Counter[str]:
        return Counter({name: value * times for name, value in cost.items()})

    def of_loop(loop: _Instruction) -> Counter[str]:
        test, body = loop.callee("condition"), loop.callee("body")
        if (length := _known_length(loop, computations[test])) is not None:
            return repeated(total(body), length)
        length = 0 if 'fallback/while"' in loop.line else steps
        return repeated(total(body), length) + repeated(total(test) + wait, length + 1)

    def of(x: _Instruction) -> Counter[str]:
        if x.opcode == "while":
            return of_loop(x)
        if x.opcode == "conditional":
            return wait + min(map(total, x.branches()), key=lambda cost: cost["launches"])
        if x.opcode == "call":
            return total(x.callee("to_apply"))
        return Counter() if re.fullmatch(_BOOKKEEPING, x.opcode) else x.own_cost()

    def total(name: str) -> Counter[str]:
        return sum(map(of, computations[name]), Counter())

    whole = total("ENTRY")
    return Counts(whole["launches"], whole["bits"] / 8e6, whole["waits"], whole["cycles"] / 1e3)
