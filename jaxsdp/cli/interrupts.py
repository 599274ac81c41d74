"""Ctrl-C and SIGTERM during a solve: the first asks it to stop, and a second gives up on it."""

import concurrent.futures
import signal
import threading
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# Compiled code cannot be stopped, and a proof may run for minutes. It is waited for this long.
_PATIENCE_SECONDS = 3.0
# How often the main thread looks whether that time is up.
_POLL_SECONDS = 0.1
# A wrapper such as `timeout` signals both its child and its group. Signals this close together count as one.
_DUPLICATE_SECONDS = 0.2


class Interrupts:
    def __init__(self) -> None:
        self._received: float | None = None
        self.abandoned = False

    def received(self) -> bool:
        return self._received is not None

    def run(self, work: Callable[[], T], fallback: Callable[[], T | None]) -> T:
        """The result of `work`, which is to watch `received`; or if it is slow to stop, of `fallback`.

        From here on a first signal no longer ends the process, so that the results get written.
        """
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, self._note)
        future: concurrent.futures.Future[T] = concurrent.futures.Future()

        def run() -> None:
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=run, name="solve", daemon=True).start()
        while not concurrent.futures.wait([future], _POLL_SECONDS).done:
            if self._was_received_before(_PATIENCE_SECONDS) and (result := fallback()) is not None:
                self.abandoned = True
                return result
        return future.result()

    def _was_received_before(self, seconds_ago: float) -> bool:
        return self._received is not None and time.perf_counter() > self._received + seconds_ago

    def _note(self, *_: object) -> None:
        if self._was_received_before(_DUPLICATE_SECONDS):
            raise KeyboardInterrupt
        self._received = self._received or time.perf_counter()
