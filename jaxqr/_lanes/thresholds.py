"""Every size at which the library changes its method, and the reason for each.

They were set from ``python -m benchmarks sweep`` on a two-core x86 CPU. They change speed and
rounding, never what is computed.
"""

# A matrix is small, and a batch of them runs with one matrix per SIMD lane, up to these sizes.
# Beyond them a tile of such matrices leaves the L2 cache.
SMALL_SIDE = 64
SMALL_ENTRIES = 2048

# Lanes per tile on the CPU. LLVM unrolls a loop over fewer than 64 lanes instead of vectorising it,
# and XLA splits an operation on a much larger tile between threads at a loss.
MIN_LANES = 64
MAX_LANES = 128
TILE_ENTRIES = 4096

# A batch shorter than this runs one matrix at a time: too few lanes would be in use. Unless the
# matrices are tiny, so does any batch that does not fill a tile.
MIN_BATCH = 8
TINY_ENTRIES = 256

# Sums of up to this many terms are written out as additions. They then fuse into one vectorised
# loop, where a reduction or a product would be a library call.
WRITTEN_OUT_IN_LANES = 64
WRITTEN_OUT_ALONE = 8

# A longer matrix-vector sum is folded: cut into this many pieces, which are added to each other.
FOLD = 16

# A large product of this rank or less is written out too: it is bound by memory, not arithmetic.
LOW_RANK = 3

# A batch of Hermitian matrices up to this order is diagonalised by Jacobi rotations, written out
# entry by entry. The program grows with the cube of the order.
JACOBI_ORDER = 4

# Columns per compact WY panel: wider panels feed the products better but are slower to factor.
PANEL = 32
PANELS_BEFORE_DOUBLING = 24

# Least squares tries the Gram matrix first if A is not small and has this many rows per column.
# With fewer, it is seldom well enough conditioned.
GRAM_RATIO = 4

# From this many rows, and this many rows per column, a matrix is tall: `qr` tries the Gram matrix
# too, and both fall back on a sketch and on TSQR.
TALL_ROWS = 2048
TALL_RATIO = 16

# Rows per TSQR block: few enough to stay in cache, and for sums over them to keep their accuracy.
TSQR_ROWS = 1024

# A longer sum over rows is split into blocks of about this many. A product would add all its terms
# in turn on one core, and lose thousands of eps when they are alike.
SUMMED_ROWS = 512


def is_small(m: int, n: int) -> bool:
    """Whether matrices of this shape run one per lane."""
    return max(m, n) <= SMALL_SIDE and m * n <= SMALL_ENTRIES


def is_tall(m: int, n: int) -> bool:
    """Whether the long sums over the rows of this shape call for methods of their own."""
    return m >= max(TALL_ROWS, TALL_RATIO * n)


def written_out(terms: int, lanes: tuple[int, ...]) -> bool:
    """Whether a sum of this many terms is faster as explicit additions."""
    return 0 < terms <= (WRITTEN_OUT_IN_LANES if lanes else WRITTEN_OUT_ALONE)


def tries_gram_matrix(m: int, n: int) -> bool:
    """Whether least squares of this shape starts with the normal equations."""
    return is_tall(m, n) or (m > SMALL_SIDE and m >= GRAM_RATIO * n)


def panel_width(columns: int) -> int:
    return PANEL if columns < PANELS_BEFORE_DOUBLING * PANEL else 2 * PANEL


def stage_count(columns: int, in_lanes: bool) -> int:
    """A loop has fixed shapes, so a factorization runs in stages, each on a smaller matrix.

    More stages waste less arithmetic and take longer to compile, the more so in lanes.
    """
    if in_lanes:
        return columns if columns <= 4 else 2 + (columns >= 16)
    return min(max(columns // 16, 1), 4)
