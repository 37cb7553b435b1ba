"""The best few of each row of scores."""

from numba import uint64

from sparkfastals.kernels.bundles import Array
from sparkfastals.kernels.jit import kernel

_RUN = 64  # scores that are passed over together if none of them is good enough


@kernel
def keep_leaders(scores: Array, first: int, leaders: Array, columns: Array) -> None:
    """Merge scores, whose columns count from `first`, into each row's leaders, best first."""
    last = leaders.shape[1] - 1
    for i in range(len(scores)):
        for start in range(uint64(0), uint64(scores.shape[1]), uint64(_RUN)):
            stop, bar, above = (
                min(start + uint64(_RUN), uint64(scores.shape[1])),
                leaders[i, last],
                0,
            )
            for j in range(start, stop):
                above += scores[i, j] > bar
            for j in range(start, stop if above else start):
                at = last
                if scores[i, j] > leaders[i, at]:
                    while at and scores[i, j] > leaders[i, at - 1]:
                        leaders[i, at], columns[i, at] = leaders[i, at - 1], columns[i, at - 1]
                        at -= 1
                    leaders[i, at], columns[i, at] = scores[i, j], first + j
