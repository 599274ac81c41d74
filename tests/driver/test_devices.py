import json
import os
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxsdp
from jaxsdp import problems


def test_four_devices_hold_their_shares_and_give_the_answer_of_one(python):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=4"
    run = python("-m", "tests.driver.four_devices", XLA_FLAGS=flags)
    assert run.returncode == 0, run.stderr[-3000:]


def test_two_processes_give_the_answer_of_one(python):
    sizes = ["--size", 131, "--masks", 9]
    alone = ["scripts/large_solve.py", "maxcut", *sizes]
    words = ["scripts/large_solve.py", "maxcut", "phase", *sizes]
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    shared = [*words, "--coordinator", address, "--processes", 2, "--process"]
    # Two processes that read one warm compilation cache have hung, so these get none.
    with ThreadPoolExecutor() as pool:
        runs = list(
            pool.map(
                lambda words: python(*words, JAX_COMPILATION_CACHE_DIR=None),
                [alone, [*shared, 0], [*shared, 1]],
            )
        )
    assert [run.returncode for run in runs] == [0, 0, 0], [run.stderr[-2000:] for run in runs]
    one, two = ([json.loads(line) for line in run.stdout.splitlines() if line[:1] == "{"] for run in runs[:2])
    assert len(two) == 2 and all(row["solved"] and row["devices"].startswith("2 ") for row in two)
    assert two[1]["error"] < 1e-3
    for name in ("objective", "bound"):
        assert two[0][name] == pytest.approx(one[0][name], rel=1e-4)


def test_what_cannot_be_split_is_refused():
    with pytest.raises(ValueError, match="shard_batch"):
        jaxsdp.shard(jaxsdp.sdp(np.eye(2), None, None, trace=1.0))
    with pytest.raises(TypeError, match="devices must be"):
        jaxsdp.shard(problems.maxcut(1 - np.eye(3)), 4)
    with pytest.raises(ValueError, match="same number"):
        jaxsdp.shard_batch(np.add)(np.ones(2), np.ones(3))
