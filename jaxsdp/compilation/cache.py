"""The folder in which compiled code is kept: JAX's own entries, and the lowered text of programs."""

import contextlib
import hashlib
import importlib
import os
import re
import tempfile
import zlib
from pathlib import Path
from typing import NamedTuple

import jax

from jaxsdp.linalg.arrays import check_count

_DEFAULT_BYTES = 500_000_000
_PROGRAM = ".program"
# The folder may hold other files. Only those with such names are ever removed.
_OWN_ENTRY = re.compile(r"jaxsdp-[0-9a-f]{40}\w*\.program")
_JAX_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
# This file holds the time of the last search for damaged entries.
_STAMP = "jaxsdp-checked"
_CHECKSUM_BYTES = 32
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_JAX_DEFAULT_SECONDS = 1.0


class Cache(NamedTuple):
    folder: Path
    max_bytes: int
    owns_folder: bool  # if not, JAX's entries in it are the user's to limit

    def read(self, name: str) -> bytes | None:
        """None if the entry is missing or damaged, or was written under another name."""
        path = self.folder / f"jaxsdp-{name}{_PROGRAM}"
        try:
            content = path.read_bytes()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # for the order of eviction
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return payload if _checksum(name, payload) == checksum else None

    def write(self, name: str, payload: bytes) -> None:
        """A full or read-only disk only means compiling again."""
        with contextlib.suppress(OSError):
            handle, partial = tempfile.mkstemp(_PROGRAM, f"jaxsdp-{name}", dir=self.folder)
            with open(handle, "wb") as file:
                file.write(_checksum(name, payload) + payload)
            os.replace(partial, self.folder / f"jaxsdp-{name}{_PROGRAM}")
            self.evict()

    def evict(self) -> None:
        """Remove the entries that were used longest ago, until the rest fit."""
        entries = self._entries((_OWN_ENTRY, _JAX_ENTRY) if self.owns_folder else (_OWN_ENTRY,))
        total = 0
        for path, status in sorted(entries, key=lambda entry: -entry[1].st_mtime):
            total += status.st_size
            if total > self.max_bytes:
                path.unlink(missing_ok=True)

    def heal(self) -> None:
        """JAX never replaces an entry of its own that was cut short, and warns of it on every run."""
        stamp = self.folder / _STAMP
        is_new = not stamp.exists()
        noted = None if is_new else re.fullmatch(rb"(\d+)\n", stamp.read_bytes())
        stamp.touch()
        stamp.write_bytes(b"%d\n" % stamp.stat().st_mtime_ns)  # by the clock of the file system
        if is_new and not self.owns_folder:
            return  # the user's folder may be huge, and jaxsdp has put nothing there yet
        last_search = int(noted[1]) if noted else 0
        for path, status in self._entries((_JAX_ENTRY,)):
            if status.st_ctime_ns >= last_search and not _is_whole(path.read_bytes()):
                path.unlink(missing_ok=True)

    def _entries(self, kinds: tuple[re.Pattern[str], ...]) -> list[tuple[Path, os.stat_result]]:
        found = []
        for entry in os.scandir(self.folder):
            if any(kind.fullmatch(entry.name) for kind in kinds) and entry.is_file():
                with contextlib.suppress(FileNotFoundError):  # another process has removed it
                    found.append((Path(entry.path), entry.stat()))
        return found


current: Cache | None = None


def enable_cache(
    folder: str | os.PathLike[str] | None = None, *, max_bytes: int | None = None
) -> Path | None:
    """Keep compiled code on disk, as the command does, so that a later process starts at once.

    Call it before anything is compiled, since JAX opens its cache only once. JAX settings that you have made
    are kept: its cache folder, its size limit, its least compile time, and a cache that is switched off.

    Args:
        folder: by default JAX's cache folder if one is set, or else `$XDG_CACHE_HOME/jaxsdp`, which is
            usually `~/.cache/jaxsdp`. It holds code that will be run, so others must not write to it.
        max_bytes: beyond this size the oldest entries are removed. By default JAX's limit, or 500 MB.

    Returns:
        The folder, or None if the cache is switched off or has no place that can be written.

    Example:
        >>> import jaxsdp
        >>> jaxsdp.enable_cache()  # doctest: +SKIP
    """
    global current
    check_count("max_bytes", max_bytes, 1, optional=True)
    settings = jax.config.values
    if max_bytes is None:
        limit = settings["jax_compilation_cache_max_size"]
        max_bytes = _DEFAULT_BYTES if limit < 0 else limit
    users_folder = settings["jax_compilation_cache_dir"]
    if current is not None and current.owns_folder and users_folder == str(current.folder):
        if folder and Path(folder).expanduser().absolute() != current.folder:
            raise ValueError(
                f"the cache is in {current.folder} already, and JAX cannot move it in this process"
            )
        folder = users_folder
        users_folder = None
    current = None
    if not settings["jax_enable_compilation_cache"] or max_bytes == 0:
        return None

    try:
        path = Path(folder or users_folder or _default_folder())
        if not folder and "://" in str(users_folder):
            return None  # remote storage is JAX's alone
        path = path.expanduser().absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        cache = Cache(path, max_bytes, owns_folder=not users_folder)
        cache.heal()
        cache.evict()
    except (OSError, RuntimeError):  # the second is for a user with no home
        if folder is not None:
            raise
        return None

    if cache.owns_folder:
        jax.config.update("jax_compilation_cache_dir", str(path))
    if _LEAST_SECONDS.upper() not in os.environ and settings[_LEAST_SECONDS] == _JAX_DEFAULT_SECONDS:
        jax.config.update(_LEAST_SECONDS, 0)
    current = cache
    return path


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def _default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsdp"


def _is_whole(content: bytes) -> bool:
    """JAX compresses an entry with Zstandard if it has a module for that, and otherwise with zlib."""
    for name in ("compression.zstd", "zstandard") if content.startswith(_ZSTANDARD_MAGIC) else ():
        try:
            module = importlib.import_module(name)
        except ImportError:
            continue
        try:
            return bool(module.decompress(content))
        except module.ZstdError:
            return False
    try:
        return bool(zlib.decompress(content))
    except zlib.error:
        return False
