import pytest

from tests.io.containers import WRITERS


@pytest.fixture
def saved(tmp_path):
    """Puts text or bytes in a file, and returns its path."""

    def save(content, name="input"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture(params=WRITERS)
def stored(request, tmp_path):
    """Puts arrays in a file of each format, and returns its path."""

    def store(**arrays):
        path = tmp_path / f"data.{request.param}"
        WRITERS[request.param](path, arrays)
        return path

    return store
