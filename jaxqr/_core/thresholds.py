"""Every size at which the library changes its method, and the reason for each.

They were set from ``python -m benchmarks sweep`` on a two-core x86 CPU. They change speed and
rounding, never what is computed.
"""

# A matrix is small, and a batch of them runs with one matrix per SIMD lane, up to these sizes.
# Beyond them a tile of such matrices leaves the L2 cache.
SMALL_SIDE = 64
SMALL_ENTRIES = 4096

# Lanes per tile on the CPU. LLVM unrolls a loop over fewer than 64 lanes instead of vectorising it,
# and XLA splits an operation on a much larger tile between threads at a loss.
MIN_LANES = 64
MAX_LANES = 256
TILE_ENTRIES = 8192

# A batch shorter than this runs one matrix at a time: too few lanes would be in use.
MIN_BATCH = 8

# Sums of up to this many terms are written out as additions. They then fuse into one vectorised
# loop, where a reduction or a product would be a library call.
WRITTEN_OUT_IN_LANES = 64
WRITTEN_OUT_ALONE = 8

# A large product of this rank or less is written out too: it is bound by memory, not arithmetic.
LOW_RANK = 3

# Up to this length, lanes sort by comparing all pairs and permute by selecting.
SORTED_BY_COUNTING = 16

# Columns per compact WY panel: wider panels feed the products better but are slower to factor.
PANEL = 32

# A loop has fixed shapes, so a blocked factorization runs in stages, each on a smaller trailing
# matrix. More stages waste less arithmetic and take longer to compile.
STAGES = 4
