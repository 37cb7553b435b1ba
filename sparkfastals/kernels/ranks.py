"""Where some items stand in each user's list, without making the lists."""

import numpy as np

from sparkfastals.kernels.jit import kernel

Array = np.ndarray
_STRETCH = 128  # items counted between two looks at the count


@kernel
def count_ahead(
    products: Array, scale: Array, bias: Array, users: Array, items: Array, most: int, out: Array
) -> None:
    """For each (user, item), how many items have a greater `products · scale + bias`.

    The earlier item wins a tie. Counting stops at `most`, so put the likely leaders first.
    """
    for pair in range(len(users)):
        row, item, ahead = products[users[pair]], items[pair], 0
        own = row[item] * scale[item] + bias[item]
        for start in range(0, len(row), _STRETCH):
            for other in range(np.uint64(start), np.uint64(min(start + _STRETCH, len(row)))):
                score = row[other] * scale[other] + bias[other]
                ahead += (other != item) & ((score > own) | ((score == own) & (other < item)))
            if ahead >= most:
                break
        out[pair] = ahead
