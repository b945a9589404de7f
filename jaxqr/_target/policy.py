"""The choices in which backends differ, by the sizes in `thresholds`.

The CPU wants its cache respected and its sums spelled out. An accelerator wants few operations.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxqr._target import thresholds
from jaxqr._target.backend import is_cpu, is_gpu
from jaxqr._target.floats import is_pair


def _is_new_cpu() -> bool:
    return is_cpu() and thresholds.NEW_CPU_COMPILER


def written_out(terms: int, lanes: tuple[int, ...]) -> bool:
    """Whether a sum of this many terms is faster as explicit additions."""
    return is_cpu() and thresholds.is_short_sum(terms, lanes)


def is_narrow_product(rows: int, terms: int, columns: int) -> bool:
    """Whether a tall matrix times a small one is faster written out: it fills no SIMD vector."""
    is_narrow = min(terms, columns) > 1 and max(terms, columns) < thresholds.FOLD
    return is_cpu() and is_narrow and thresholds.is_tall(rows, terms)


def prefers_transposed_product(rows: int, terms: int, columns: int) -> bool:
    """Whether to take Aᵀ B as (Bᵀ A)ᵀ, which for a thin B is up to four times as fast.

    That form adds its terms in turn, so it is only for short sums.
    """
    is_thin = 1 < columns < min(rows, thresholds.CACHE_LINE)
    is_short = terms <= thresholds.LARGE_SIDE
    return is_cpu() and is_thin and is_short and rows * terms > thresholds.SMALL_ENTRIES


def needs_default_precision(terms: int) -> bool:
    """Whether a product with a vector is slow if it asks for the highest precision.

    On the CPU the default is the full precision of the type too. It only leaves the order of the
    additions to the compiler.
    """
    return is_cpu() and thresholds.ORDERED_VECTOR_PRODUCTS and terms > thresholds.FOLD


def folds_rows(m: int, n: int) -> bool:
    """Whether to fold the sum in a vector times an m×n matrix, although that is not tall."""
    return is_cpu() and m > thresholds.FOLDED_ROWS and not thresholds.is_broad(m, n)


def prefers_real_products() -> bool:
    """Whether a large complex product is faster as real ones. The CPU runs those twice as fast."""
    return is_cpu()


def passes_over_rows(entries: int) -> int:
    """The number of steps in which a product takes the blocks of a tall matrix."""
    most = thresholds.SUMMED_ENTRIES if is_cpu() else thresholds.ACCELERATOR_SUMMED_ENTRIES
    return math.ceil(entries / most)


def rows_per_block(rows: int, passes: int, columns: int) -> int:
    """The length of those blocks.

    Before JAX 0.12 the CPU is twice as fast if each step is one block, which its library cuts into
    parts as short as ours. That library does not get a tiny product, nor a transposed matrix that
    no loop has copied.
    """
    is_cut = is_cpu() and not _is_new_cpu() and passes > 1 and columns >= thresholds.CUT_COLUMNS
    return math.ceil(rows / passes) if is_cut else thresholds.SUMMED_ROWS


def _is_panel(reflectors: int) -> bool:
    return reflectors <= 2 * thresholds.PANEL


def terms_per_product(terms: int, reflectors: int) -> int:
    """The length of the parts into which to cut a product with so many long reflectors.

    XLA's products add many terms in turn, which loses accuracy if the terms are alike. Before
    JAX 0.12 they may add 2048 that way, and lose 250 eps; later they were not seen to pass 512.
    The errors of many reflectors pile up, so a block wider than a panel gets shorter parts.
    """
    is_panel = _is_panel(reflectors)
    if is_panel and _is_new_cpu():
        return terms
    parts = math.ceil(terms / (thresholds.SUMMED_ROWS if is_panel else thresholds.SUMMED_ROWS // 4))
    return math.ceil(terms / max(parts, 1) / thresholds.CACHE_LINE) * thresholds.CACHE_LINE


def sums_parts_at_once(reflectors: int) -> bool:
    """Whether the parts of `terms_per_product` are one batch of products, and not a loop."""
    return _is_panel(reflectors) and not is_cpu()


def kept_parts() -> int:
    """The most parts into which long columns are cut ahead of a loop over panels."""
    return thresholds.PARTS if is_cpu() else 1


def alignment(columns: int, length: int) -> int:
    """The zeros to put after each column, if large products will read them."""
    is_read = thresholds.is_large_product(columns, thresholds.PANEL, length)
    return -length % thresholds.CACHE_LINE if is_cpu() and is_read else 0


def is_cheap_to_copy(entries: int) -> bool:
    """Whether to let XLA copy an array as it likes. An accelerator has the bandwidth."""
    return entries <= thresholds.CHEAP_TO_COPY or not is_cpu()


def steps_at_once(count: int) -> int:
    """How far to unroll a loop over so many columns."""
    return thresholds.STEPS_AT_ONCE if is_gpu() and count >= 4 * thresholds.STEPS_AT_ONCE else 1


def tsqr_block_rows() -> int:
    return thresholds.TSQR_ROWS if is_cpu() else thresholds.ACCELERATOR_TSQR_ROWS


def avoids_library_solve(n: int, sides: int) -> bool:
    """Whether a lone triangular solve is faster as a loop of ours than as a call to BLAS."""
    return (
        _is_new_cpu()
        and thresholds.UNROLLED_STEPS < n <= thresholds.ELIMINATED
        and sides <= 2 * thresholds.ELIMINATED
    )


def carries_identity_for_rule(m: int, n: int) -> bool:
    """Whether to form Q from [A I] for a lone matrix, when only the derivative of R reads Q.

    From JAX 0.12 that derivative is then as fast, and has one loop less to compile.
    """
    return _is_new_cpu() and m <= min(4 * n, 2 * thresholds.WRITTEN_OUT_ALONE)


def factors_again(m: int, n: int) -> bool:
    """Whether the gradient of a fit is faster if it factors again, and no factors are kept."""
    return not is_cpu() and m * n <= thresholds.ENTRYWISE_ENTRIES


def may_fuse(shapes: Sequence[tuple[int, ...]]) -> bool:
    """Whether to try a kernel entry by entry. On the CPU that is slower than lanes."""
    return not is_cpu() and max(map(math.prod, shapes)) <= thresholds.ENTRYWISE_ENTRIES


def operations_for(dtype: np.dtype) -> int:
    """The operations that XLA makes of one in this dtype."""
    return (3 if dtype.kind == "c" else 1) * (20 if is_pair(dtype) else 1)


def concatenates(entries: int) -> bool:
    """Whether so many separate entries become an array by concatenation, or else by selection."""
    return entries <= thresholds.CONCATENATED_ENTRIES or not is_gpu()
