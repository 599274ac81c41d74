"""Generated pictures."""

import numpy as np


def scene(shape: tuple[int, int], seed: int) -> np.ndarray:
    """Grey discs that hide one another, in [0, 1]. Their spectrum falls like a photograph's."""
    rng, (height, width) = np.random.default_rng(seed), shape
    image = np.full(shape, 0.5)
    for radius in np.sort(max(shape) / 80 / np.sqrt(rng.uniform(1e-3, 1, 1500)))[::-1]:
        row, column = rng.uniform(0, height), rng.uniform(0, width)
        top, left = max(int(row - radius), 0), max(int(column - radius), 0)
        patch = image[top : int(row + radius) + 2, left : int(column + radius) + 2]
        rows, columns = np.indices(patch.shape)
        patch[np.hypot(rows + top - row, columns + left - column) <= radius] = rng.random()
    return image
