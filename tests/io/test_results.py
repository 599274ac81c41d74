import pytest

from jaxsdp.io import results


def test_a_failed_write_leaves_the_old_file_whole(tmp_path):
    path = tmp_path / "result.npz"
    path.write_bytes(b"old")
    with pytest.raises(OSError, match=r"result\.npz"), results.replacing(path) as file:
        file.write(b"new")
        raise OSError(28, "No space left on device")
    assert [(found, found.read_bytes()) for found in tmp_path.iterdir()] == [(path, b"old")]
