import pytest


@pytest.fixture
def saved(tmp_path):
    """Puts text or bytes in a file, and returns its path."""

    def save(content, name="input"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save
