"""A transient line on a terminal that says what the command is doing."""

import contextlib
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def showing(activity: str) -> Iterator[None]:
    """Show `activity` on standard error while the block runs, if that is a terminal."""
    text = f"{activity}…"
    _write(text)
    try:
        yield
    finally:
        _write(" " * len(text))


def _write(text: str) -> None:
    # The cursor goes back to the start, so the first row of a table or a warning overwrites the line.
    if sys.stderr.isatty():
        print(text, end="\r", file=sys.stderr, flush=True)
