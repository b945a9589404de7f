"""Read a matrix from a text file, factor it, and print A, Q, R, QR and the errors.

The file has one row per line, with entries separated by spaces, tabs, commas or semicolons. Blank
lines, and comments after # or %, are skipped. Try examples/sample_matrix.txt.
"""

import argparse
import cmath
import codecs
import re
import sys
from pathlib import Path
from typing import get_args, get_type_hints

import jax
import numpy as np

import jaxqr

METHODS = get_args(get_type_hints(jaxqr.qr)["method"])
# Neither a spreadsheet's error, such as #DIV/0!, nor its percentage starts a comment.
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|(?<!\d)%")
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes) -> str:
    """A byte that is not text matters only outside a comment, where it is not a number either."""
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), "utf-8-sig")
    return data.decode(encoding, errors="replace")


def split(line: str) -> list[str]:
    separator = next((mark for mark in ";,\t" if mark in line), None)
    cells = [cell.strip().strip('"').strip() for cell in line.split(separator)]
    while cells and not cells[-1]:  # spreadsheets pad short rows and empty ones
        cells.pop()
    if separator == "\t":  # spaces may separate entries as well
        return [part for cell in cells for part in cell.split() or [""]]
    return cells


def parse_entry(cell: str) -> complex:
    if not cell:
        raise ValueError("is empty; write 0 for a zero")
    if "%" in cell:
        raise ValueError(
            f"is {cell!r}; write a percentage as a fraction, or a space before a comment"
        )
    if re.fullmatch(r"\([^j]*\)", cell):
        raise ValueError(f"is {cell!r}; write a negative number with a minus sign")
    try:
        # MATLAB writes the imaginary unit as i. Python alone would also accept 1_000, or a bare j.
        value = complex(re.sub(r"(?<=[\d.])i$", "j", cell).replace("_", "?"))
        if not re.search(r"\d|nan|inf", cell, re.IGNORECASE):
            raise ValueError
    except ValueError:
        mixed = re.search(r"\d[,\s]+[-+.\d]", cell)
        hint = "; use one kind of separator, and a point for decimals" if mixed else ""
        raise ValueError(f"is {cell[:30]!r}, which is not a number{hint}") from None
    if not cmath.isfinite(value):
        raise ValueError(f"is {cell!r}, which is not finite")
    return value


def read_matrix(text: str) -> np.ndarray:
    rows: list[list[complex]] = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        cells = split(COMMENT.split(line, maxsplit=1)[0])
        row = []
        for position, cell in enumerate(cells, start=1):
            try:
                row.append(parse_entry(cell))
            except ValueError as error:
                raise ValueError(f"line {number}: entry {position} {error}") from None
        if row and rows and len(row) != len(rows[0]):
            raise ValueError(
                f"line {number}: {len(row)} entries, but the first row has {len(rows[0])}"
            )
        if row:
            rows.append(row)
    if not rows:
        raise ValueError("no numbers found")
    a = np.array(rows)
    return a if a.imag.any() else a.real


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--method", choices=METHODS, default="auto")
    args = parser.parse_args()
    try:
        a = read_matrix(decode(args.file.read_bytes()))
    except OSError as error:
        sys.exit(f"{args.file}: {error.strerror}")
    except ValueError as error:
        sys.exit(f"{args.file}: {error}")

    q, r = map(np.asarray, jaxqr.qr(a, method=args.method))
    for name, matrix in {"A": a, "Q": q, "R": r, "QR": q @ r}.items():
        print(f"{name} =\n{np.array2string(matrix + 0.0, precision=6)}\n")
    residual = np.linalg.norm(a - q @ r, 1) / (np.linalg.norm(a, 1) or 1)
    print(f"residual       {residual:.1e}   |A - QR| / |A|")
    print(f"orthogonality  {np.linalg.norm(np.eye(len(r)) - q.conj().T @ q, 1):.1e}   |I - Q'Q|")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
