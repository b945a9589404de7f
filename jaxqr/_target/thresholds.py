"""The sizes at which the library changes its method for speed, and the reason for each.

The CPU's were set from ``python -m benchmarks sweep`` on two x86 cores, and an accelerator's from
the counts of ``make accelerators``. They change speed and rounding, never what is computed.
The choices that also depend on the backend are in `policy`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax

# From this version the CPU runs a small loop as one function, and respects a barrier. Before, it
# launches each operation by itself, which wider tiles have to pay for.
NEW_CPU_COMPILER = jax.__version_info__ >= (0, 12)

# From this version, `Precision.HIGHEST` makes the CPU multiply a matrix by a vector one term after
# another, without SIMD. That takes up to ten times as long.
ORDERED_VECTOR_PRODUCTS = jax.__version_info__ >= (0, 12, 2)

# A matrix is small, and a batch of them runs with one matrix per SIMD lane, up to these sizes.
# Beyond them a tile of such matrices leaves the L2 cache.
SMALL_SIDE = 256
SMALL_ENTRIES = 2048

# A matrix with a side longer than this is large: it is factored in panels, if it is wide enough.
LARGE_SIDE = 64

# Lanes per tile on the CPU. LLVM unrolls a loop over fewer than 64 lanes instead of vectorising it,
# and XLA splits an operation on a much larger tile between threads at a loss. A tile gets more
# than the fewest lanes only while its largest array stays within `TILE_ENTRIES`. From JAX 0.12,
# 128 lanes are then up to a third faster than 64.
MIN_LANES = 64
MAX_LANES = 128 if NEW_CPU_COMPILER else 256
TILE_ENTRIES = 24576 if NEW_CPU_COMPILER else 8192

# A batch shorter than this runs one matrix at a time: too few lanes would be in use. Unless the
# matrices are tiny, so does any batch that does not fill a tile.
MIN_BATCH = 8
TINY_ENTRIES = 256

# An accelerator serves the members that a fast kernel left over in at most this many rounds, of at
# least this many members. The CPU takes them one by one, which is the smallest program.
LATER_ROUNDS = 16
LATER_LANES = 32

# An accelerator runs a kernel entry by entry if no operand or result has more entries than this,
# and it takes no more than so many operations. Each takes about 5 ms to compile.
ENTRYWISE_ENTRIES = 40
ENTRYWISE_OPERATIONS = 5600

# The attempt is given up early after so many operations, counting those that are not needed.
RECORDED_OPERATIONS = 20_000

# A GPU gives each entry of a longer concatenation a thread, which computes all that it depends on.
CONCATENATED_ENTRIES = 8

# A GPU takes so many steps of a long loop at once, which spares launches that only count and copy.
STEPS_AT_ONCE = 4

# Lanes copy a shared operand for each member. A whole batch may grow by this factor that way.
MOST_COPIES = 4

# If the number of right-hand sides is symbolic, A is factored once for every so many.
SIDES_PER_GROUP = 64

# The CPU writes out sums of up to this many terms as additions. They then fuse into one vectorised
# loop, where a reduction or a product would be a library call.
WRITTEN_OUT_IN_LANES = 64
WRITTEN_OUT_ALONE = 8

# Up to this many terms lose no more than a few eps when they are added in turn.
SUMMED_IN_TURN = 32

# A vector times a matrix with more rows than this is a folded sum, or it could lose over 8 eps.
FOLDED_ROWS = 128

# An array of fewer entries than this is cheaper to compute again than to keep.
WORTH_STORING = 18

# A branch copies the array that it passes on. Beyond this many entries, a loop takes its place.
CHEAP_TO_COPY = 1 << 16

# A long sum is folded: cut into this many pieces (half as many in lanes), which are added up.
FOLD = 16

# Up to this length, a vector is sorted and permuted by comparing all pairs of entries.
PERMUTED_BY_MASKS = 16

# A large product of this rank or less is written out too: it is bound by memory, not arithmetic.
LOW_RANK = 3

# Up to this order a Hermitian matrix is diagonalised by Jacobi rotations, which keep the small
# eigenvalues of a graded one. Beyond it they take several times as long as the QR algorithm.
JACOBI_ORDER = 8

# Up to this many columns, Jacobi rotations find the SVD faster than Golub-Kahan steps. A lone
# matrix takes them up to twice as many: they lose at most 0.3 ms, and compile 0.7 s sooner.
JACOBI_COLUMNS = 16

# Up to this order a determinant is expanded in cofactors, which takes no loop.
COFACTOR_ORDER = 3

# Up to this order an ill-conditioned square system goes straight to the general kernel. Checking
# it in the fast one would add a second to compile, and keep an accelerator from fusing that.
UNCHECKED_ORDER = 6

# A loop of up to this many steps is unrolled in lanes, so that each step has a smaller matrix.
UNROLLED_STEPS = 4

# Up to this order, a loop solves with one triangle about as fast as a call to BLAS does.
ELIMINATED = 16

# OpenBLAS solves for more real numbers than this in threads. They then spin for a tenth of a
# second, and halve the speed of whatever XLA runs meanwhile.
UNTHREADED_NUMBERS = 1023

# jaxlib shares out a batch of solves with this many real multiplications, and blocks one of XLA's
# threads until they are done. Several such calls at once can deadlock, so a loop takes their place.
UNTHREADED_BATCH = 200_000

# Columns per compact WY panel: wider panels feed the products better but are slower to factor.
# Triangular solves go by as many rows, and a product that is any thinner is bound by memory.
PANEL = 32
PANELS_BEFORE_DOUBLING = 48

# Products are a tenth faster if the length of a column is a multiple of this.
CACHE_LINE = 16

# Long columns may be kept in up to this many parts, each of which has to be compiled.
PARTS = 3

# A large two-sided or pivoted reduction saves up this many changes, which each step must read.
DELAYED_CHANGES = 48

# Beyond this order the QR algorithm deflates early, in a window of this size. That takes a second
# more to compile, and at order 256 saves a third of the time.
EARLY_DEFLATION_ORDER = 160
DEFLATION_WINDOW = 32

# If this share of the window deflates, another window is cheaper than a sweep. If not, this share
# of its eigenvalues become shifts.
ENOUGH_DEFLATED = 1 / 6
SHIFTS_TAKEN = 1 / 2

# The low levels of divide and conquer work on this many diagonal blocks, in place of the whole.
BLOCKS = 8

# Least squares tries the Gram matrix first if A is large and has this many rows per column; with
# fewer, it is seldom well enough conditioned. With up to so many columns, Gram-Schmidt is faster.
GRAM_RATIO = 4
GRAM_COLUMNS = 16

# Up to so many multiplications, Gram-Schmidt is up to three times as fast as the Gram matrix or
# panels, and has half to three quarters as much to compile.
LIGHT_FIT = 1 << 18

# From this many right-hand sides, Gram-Schmidt does not carry them along but uses matrix products.
MANY_SIDES = 48

# From this many rows, and this many rows per column, a matrix is tall: `qr` tries the Gram matrix
# too, and both fall back on TSQR.
TALL_ROWS = 2048
TALL_RATIO = 16

# Rows per TSQR block: few enough to stay in cache, and for sums over them to keep their accuracy.
# An accelerator adds in a tree, and would be idle on so few rows.
TSQR_ROWS = 1024
ACCELERATOR_TSQR_ROWS = 1 << 16

# A longer sum over rows is split into blocks of this many, which are taken so many entries at a
# time. A product would add all its terms in turn on one core, and lose thousands of eps when they
# are alike.
SUMMED_ROWS = 512
SUMMED_ENTRIES = 1 << 19
ACCELERATOR_SUMMED_ENTRIES = 1 << 26

# With fewer columns than this, XLA may write such a product as one plain loop over all its terms.
CUT_COLUMNS = 8


class Tiling(NamedTuple):
    """How the CPU takes a batch for one kernel.

    Attributes:
        side: A matrix with a longer side than this runs by itself, and not in lanes.
        lanes: The most members in one tile.
        copies: Whether to spend a pass over memory on each of two copies. A member that runs by
            itself is copied out of the batch, or XLA would cut it out again for each reader. The
            results of a tile are stored in lane layout, or XLA would run the kernel's loops in the
            caller's layout.
    """

    side: int = LARGE_SIDE
    lanes: int = MAX_LANES
    copies: bool = True


# For most kernels, one that makes few passes over the rows, and one that takes many small steps.
# Before JAX 0.12 all of them make the copies, since masking a result in another layout is slow.
USUAL = Tiling()
FEW_PASSES = Tiling(side=SMALL_SIDE, copies=not NEW_CPU_COMPILER)
SMALL_STEPS = Tiling(lanes=MAX_LANES if NEW_CPU_COMPILER else 2 * MAX_LANES)


def is_small(m: int, n: int) -> bool:
    """Whether a batch of this shape can run one matrix per lane."""
    return max(m, n) <= SMALL_SIDE and m * n <= SMALL_ENTRIES


def is_large(m: int, n: int) -> bool:
    """Whether a factorization of this shape is mostly matrix products."""
    return max(m, n) > LARGE_SIDE and n > PANEL


def is_tall(m: int, n: int) -> bool:
    """Whether the long sums over the rows of this shape call for methods of their own."""
    return m >= max(TALL_ROWS, TALL_RATIO * n)


def has_many_sides(rows: int, columns: int, *lanes: int) -> bool:
    """Whether right-hand sides of this shape are best left out of a loop over A's columns."""
    return not lanes and columns >= MANY_SIDES and rows * columns > 2 * SMALL_ENTRIES


def sweeps_up_by_products(m: int, n: int, sides: int, *lanes: int) -> bool:
    """Whether products beat a sweep up an m×n Q. They do from fewer sides than on the way down."""
    return not lanes and n * sides >= 2 * MANY_SIDES and m * sides > 2 * SMALL_ENTRIES


def is_broad(m: int, n: int) -> bool:
    """Whether such a matrix has two long sides, and so a long program already.

    Its products with a vector are left to XLA: folding them would add much to compile.
    """
    return min(m, n) > LARGE_SIDE


def is_large_product(*sizes: int) -> bool:
    """Whether a product's arithmetic outweighs a pass over its operands and its result."""
    least, middle, _ = sorted(sizes)
    return least >= PANEL and middle > 4 * LARGE_SIDE


def is_tiny_product(rows: int, terms: int, columns: int) -> bool:
    """Whether a product has too few terms in all to be worth a library call."""
    return LOW_RANK < terms <= SUMMED_IN_TURN and rows * terms * columns <= SMALL_ENTRIES


def is_short_sum(terms: int, lanes: tuple[int, ...]) -> bool:
    """Whether a sum has too few terms to be worth a library call."""
    return 0 < terms <= (WRITTEN_OUT_IN_LANES if lanes else WRITTEN_OUT_ALONE)


def fold_size(terms: int, lanes: tuple[int, ...]) -> int:
    """The length of the pieces into which a long sum is cut. It helps if none is left over."""
    most = FOLD // 2 if lanes else FOLD
    pieces = next((k for k in range(most, most // 2, -1) if terms % k == 0), most)
    return max(terms // pieces, 1)


def folds_maxima(m: int, n: int) -> bool:
    """Whether to fold the maxima of the columns, which spares a pass and makes a longer program.

    That pays only if the columns far outnumber the rows, as right-hand sides may.
    """
    return n >= 4 * m and m * n > CHEAP_TO_COPY


def summed_plainly(terms: int, entries: int) -> bool:
    """Whether a sum in a lone array is left to XLA, which compiles that fastest."""
    return LOW_RANK < terms <= SUMMED_IN_TURN and entries <= FOLD * SMALL_ENTRIES


def tries_gram_matrix(m: int, n: int) -> bool:
    """Whether least squares of this shape starts with the normal equations."""
    return is_tall(m, n) or (m > LARGE_SIDE and n > GRAM_COLUMNS and m >= GRAM_RATIO * n)


def is_light_fit(m: int, n: int, sides: int) -> bool:
    """Whether a fit is so little work that the shortest program, Gram-Schmidt's, is the fastest.

    The right-hand sides count twice, since a derivative sweeps them again.
    """
    return m * n * (n + 2 * sides) <= LIGHT_FIT


def suits_jacobi(columns: int, in_lanes: bool) -> bool:
    return columns <= JACOBI_COLUMNS * (1 if in_lanes else 2)


def panel_width(count: int, is_complex: bool, factored: bool = False) -> int:
    """The width of the panels over which ``count`` reflectors are spread evenly.

    Reflectors that are ``factored`` already only have to be applied, and gain from wider panels.
    """
    doubled = count * (4 if factored else 1) >= PANELS_BEFORE_DOUBLING * PANEL and not is_complex
    panels, unit = math.ceil(count / (PANEL << doubled)), max(PANEL // 4, 1)
    return min(math.ceil(count / panels / unit) * unit, count)


def delays_changes(m: int, n: int) -> bool:
    """Whether a reduction works in panels. On a tall matrix their plain sums would be too long."""
    return is_large(max(m, n), min(m, n)) and not is_tall(max(m, n), min(m, n))


def carries_identity(m: int, n: int) -> bool:
    """Whether to form Q by factoring [A I], whose right half then becomes Qᴴ.

    For a small and nearly square A, that is cheaper than a second loop over the reflectors.
    """
    return m <= min(2 * n, WRITTEN_OUT_ALONE)


def householder_stages(columns: int, in_lanes: bool) -> int:
    """The number of loops in which a Householder factorization runs.

    A loop has fixed shapes, so only a new one can go on with a smaller matrix. More of them waste
    less arithmetic and take longer to compile.
    """
    if not in_lanes:
        return min(max(columns // 16, 1), 4)
    return columns if columns <= UNROLLED_STEPS else 2 + (columns >= 16)


def reduction_stages(n: int) -> int:
    """The number of loops for a tridiagonal or pivoted reduction, whose steps read the matrix."""
    return 1 + (n > 6 * LARGE_SIDE)


def gram_schmidt_stages(columns: int, rows: int, in_lanes: bool) -> int:
    """The number of loops for Gram-Schmidt. Its steps compile faster than Householder's."""
    if in_lanes and (columns <= UNROLLED_STEPS or rows <= WRITTEN_OUT_ALONE):
        return columns
    return max(min(columns // 3, 3), 1) if in_lanes or rows > LARGE_SIDE else 1


def suits_lanes(count: int, shapes: Sequence[tuple[int, ...]], tiling: Tiling) -> bool:
    """Whether so many members gain from lanes; ``shapes`` are of one's operands and results."""
    entries = max(map(math.prod, shapes))
    longest = max(max(shape, default=0) for shape in shapes)
    enough = MIN_BATCH if entries <= TINY_ENTRIES else MIN_LANES
    return count >= enough and entries <= SMALL_ENTRIES and longest <= tiling.side


def tile_width(count: int, shapes: Sequence[tuple[int, ...]], tiling: Tiling) -> int:
    """How many members the CPU takes together. A width of 1 has no lane axis."""
    if not suits_lanes(count, shapes, tiling):
        return 1
    fit = TILE_ENTRIES // max(1, *map(math.prod, shapes))
    return min(max(fit - fit % MIN_LANES, MIN_LANES), tiling.lanes, count)


def round_width(count: int | None, distinct: int, entries: int) -> int:
    """How many of the members that a fast kernel left over an accelerator takes together.

    A round must not fill memory with copies of the largest operand, which has so many ``distinct``
    values of so many ``entries``. A ``count`` that is symbolic is None.
    """
    if count is None:
        return LATER_LANES if entries <= SMALL_ENTRIES else 1
    return min(max(-(-count // LATER_ROUNDS), LATER_LANES), distinct if distinct > 1 else count)
