import numpy as np
import pytest

import jaxsdp
from jaxsdp import files, io


def test_a_failed_write_leaves_the_old_file_whole(tmp_path):
    path = tmp_path / "result.npz"
    path.write_bytes(b"old")
    with pytest.raises(OSError, match=r"result\.npz"), files.replacing(path) as file:
        file.write(b"new")
        raise OSError(28, "No space left on device")
    assert [(found, found.read_bytes()) for found in tmp_path.iterdir()] == [(path, b"old")]


def test_a_solution_with_blocks_reads_back(tmp_path):
    solution, path = (
        jaxsdp.solve(jaxsdp.sdp((np.eye(2), np.ones(3)), None, None, trace=1.0)),
        tmp_path / "r.npz",
    )
    io.write_result(path, solution, file=["a", "b"])
    result = io.read_result(path)
    assert result.solution.status == solution.status and result.arrays["file"].tolist() == ["a", "b"]
    for name in ("objective", "bound", "gap", "infeasibility", "y", "residuals", "measurements", "steps"):
        np.testing.assert_array_equal(getattr(result.solution, name), getattr(solution, name))
    for ours, theirs in zip(result.solution.matrix(), solution.matrix(), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    with pytest.raises(TypeError, match="extra"):
        io.write_result(path, solution, extra={})


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"format_version": 2}, "format version 2"),
        ({"y": 1}, "no format_version"),
        ({"format_version": 1}, "no status"),
        ({"y": None}, "plain arrays"),
    ],
)
def test_other_archives_are_refused(arrays, cause, tmp_path):
    np.savez(tmp_path / "r.npz", **arrays)
    with pytest.raises(io.FormatError, match=cause):
        io.read_result(tmp_path / "r.npz")
