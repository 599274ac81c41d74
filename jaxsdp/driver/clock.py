"""When a solve that is driven from Python has to stop, and how much work fits in before then."""

import math
import time
from collections.abc import Callable

import numpy as np
from jax.sharding import Mesh

from jaxsdp.linalg import mesh
from jaxsdp.model.status import Status

# Python regains control about this often, to read the clock and to notice Ctrl-C. Each slice copies the
# state, so slow steps go a few at a time, for up to the longer span.
_SLICE_SECONDS = 0.25
_FEWEST_STEPS = 8
_LONGEST_SLICE_SECONDS = 2.0
# After the end, the last bound may take about this long, or this many products if that is more.
_GRACE_SECONDS = 1.0
_GRACE_STEPS = 32


class Clock:
    """Processes that share a problem must decide alike, so they all go by the one that is furthest on."""

    def __init__(
        self, time_limit: float | None, stop: Callable[[], object] | None, shared: Mesh | None
    ) -> None:
        self._began = time.perf_counter()
        self._stop = stop
        self._shared = shared
        self._limit = math.inf if time_limit is None else float(time_limit)
        self.ending = Status.TIME_LIMIT
        self.step_seconds = 1.0

    def elapsed(self) -> float:
        return self._agreed(time.perf_counter() - self._began)

    def remaining(self) -> float:
        if self._stop is not None and self._agreed(bool(self._stop())):
            self._limit = 0
            self._stop = None
            self.ending = Status.INTERRUPTED
        return self._limit - self.elapsed()

    def slice_steps(self) -> int:
        seconds = np.clip(_FEWEST_STEPS * self.step_seconds, _SLICE_SECONDS, _LONGEST_SLICE_SECONDS)
        return max(int(min(seconds, self.remaining()) / self.step_seconds), 1)

    def proof_steps(self, products: int) -> int:
        """For a solver whose step costs so many of Lanczos's products."""
        seconds = max(self.remaining(), 0) + _GRACE_SECONDS
        return int(np.clip(products * seconds / self.step_seconds, _GRACE_STEPS, np.iinfo(np.int32).max))

    def _agreed(self, value: float) -> float:
        return value if self._shared is None else mesh.largest(value, self._shared)
