"""Saved results."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsdp import files
from jaxsdp.io.source import FormatError

if TYPE_CHECKING:
    from jaxsdp.model.solution import Solution


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """What `read_result` returns.

    Attributes:
        solution: for rounding, or as `init`. Its `state` is None, and so is what the file does not hold.
        arrays: everything in the file, by name.
    """

    solution: "Solution"
    arrays: dict[str, np.ndarray]


def write_result(path: str | os.PathLike[str], solution: "Solution", **arrays: Any) -> None:
    """Store a solution and further arrays as .npz, with no pickle. A failed write leaves the old file.

    Example:
        Store the solution of an earlier solve, together with a cut.

        >>> import pathlib, tempfile
        >>> from jaxsdp.io import write_result
        >>> with tempfile.TemporaryDirectory() as folder:  # doctest: +SKIP
        ...     write_result(pathlib.Path(folder, "result.npz"), solution, assignment=[1, -1, 1])
    """
    from jaxsdp.model import records

    stored = records.to_arrays(solution)
    if taken := sorted(set(arrays) & {*stored, "format_version"}):
        raise ValueError(f"the name {taken[0]} is taken by the solution; give the array another")
    files.write_arrays(Path(path), stored | arrays)


def read_result(path: str | os.PathLike[str]) -> Result:
    """Read what `write_result` or the command's --out stored, or a checkpoint.

    Raises:
        FormatError: if the file is damaged, is something else, or comes from a later release.
        OSError: if it cannot be opened.

    Example:
        Go on from what `jaxsdp maxcut graph.txt --out result.npz` stored.

        >>> import jaxsdp
        >>> result = jaxsdp.io.read_result("result.npz")  # doctest: +SKIP
        >>> solution = jaxsdp.solve(problem, init=result.solution)  # doctest: +SKIP
    """
    from jaxsdp.model import records

    try:
        arrays = files.read_arrays(Path(path))
        return Result(solution=records.from_arrays(arrays), arrays=arrays)
    except ValueError as error:
        raise FormatError(f"{path}: {error}") from None
