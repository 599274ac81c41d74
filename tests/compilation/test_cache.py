"""The compilation cache, in processes of their own, since JAX opens its cache only once."""

import json
import os

import numpy as np
import pytest

from jaxsdp.compilation import signature
from jaxsdp.compilation.cache import Cache
from jaxsdp.solvers.low_rank.solver import LowRank

UNSET = {"JAX_COMPILATION_CACHE_DIR": None, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": None}
SCRIPT = """
import json, jax, jax.numpy as jnp, jaxsdp
from jaxsdp.compilation.programs import program

folder = jaxsdp.enable_cache()
traced = []

@program(0)
def root(scale, parts):
    traced.append(scale)
    return {"factor": scale * jnp.linalg.cholesky(parts["matrix"]), "key": parts["key"]}

results = [root(scale, {"matrix": 9 * jnp.eye(2), "key": jax.random.key(5)}) for scale in (1, 2)]
assert not results[0]["factor"].committed and results[0]["key"] == jax.random.key(5)
print(json.dumps({
    "values": [float(each["factor"][0, 0]) for each in results], "traced": traced,
    "folder": folder and str(folder),
    "least": jax.config.jax_persistent_cache_min_compile_time_secs,
}))
"""


@pytest.fixture
def run(python, tmp_path):
    def run(**variables):
        done = python("-W", "error", "-c", SCRIPT, **UNSET | variables, XDG_CACHE_HOME=str(tmp_path))
        assert (done.returncode, done.stderr) == (0, "")
        result = json.loads(done.stdout)
        assert result["values"] == [3, 6]
        return result

    return run


def test_a_warm_run_traces_nothing_and_entries_that_were_cut_short_are_replaced(run, tmp_path):
    assert run()["traced"] == [1, 2]
    assert run()["traced"] == []
    for path in (tmp_path / "jaxsdp").iterdir():
        os.truncate(path, path.stat().st_size // 2)
    os.utime(tmp_path / "jaxsdp" / "jaxsdp-checked", (2**32, 2**32))  # whatever cut them has touched this too
    assert run()["traced"] == [1, 2]
    assert run()["traced"] == []


def test_the_users_own_settings_are_kept(run, tmp_path):
    assert run(JAX_ENABLE_COMPILATION_CACHE="false")["folder"] is None
    own = run(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "own"), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="1")
    assert (own["folder"], own["least"]) == (str(tmp_path / "own"), 1)
    assert not (tmp_path / "jaxsdp").exists()


@pytest.mark.parametrize("owns_folder", [True, False])
def test_the_entries_used_longest_ago_make_room(tmp_path, owns_folder):
    cache = Cache(tmp_path, max_bytes=3500, owns_folder=owns_folder)
    of_jax = f"jit_old-{64 * 'e'}-cache"
    others = {"notes.program", "pip-cache"}
    for name in (of_jax, *others):
        (tmp_path / name).write_bytes(bytes(1000))
        os.utime(tmp_path / name, (0, 0))
    paths = {letter: tmp_path / f"jaxsdp-{40 * letter}.program" for letter in "abcd"}
    for age, letter in enumerate("abc", 1):
        cache.write(40 * letter, bytes(1000))
        os.utime(paths[letter], (age, age))
    assert cache.read(40 * "a") == bytes(1000)
    cache.write(40 * "d", bytes(1000))
    assert [path.exists() for path in paths.values()] == [True, False, True, True]
    assert (tmp_path / of_jax).exists() != owns_folder
    cache.heal()
    assert all((tmp_path / name).exists() for name in others)


def test_a_program_that_holds_the_users_code_has_no_name():
    class Own(LowRank):
        pass

    assert signature.name_for((LowRank(rank=8), np.dtype("f"))) != signature.name_for(
        (LowRank(rank=9), np.dtype("f"))
    )
    assert signature.name_for((Own(),)) is None
    assert signature.name_for(((1, lambda x: x),)) is None


def test_an_entry_under_another_name_is_not_read(tmp_path):
    cache = Cache(tmp_path, max_bytes=10**6, owns_folder=True)
    cache.write(40 * "a", b"one program")
    (tmp_path / f"jaxsdp-{40 * 'a'}.program").rename(tmp_path / f"jaxsdp-{40 * 'b'}.program")
    assert cache.read(40 * "b") is None
    cache.write(40 * "b", b"another")
    assert cache.read(40 * "b") == b"another"


def test_a_name_depends_on_jaxlib(monkeypatch):
    monkeypatch.setattr(signature, "_surroundings", signature._surroundings.__wrapped__)
    before = signature.name_for((1,))
    monkeypatch.setattr(signature.importlib.metadata, "version", lambda name: "0.0.1")
    assert signature.name_for((1,)) != before
