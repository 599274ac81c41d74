"""Solve a large generated problem on all the devices that JAX finds, in one process or in several.

    python scripts/large_solve.py phase --size 2048
    python scripts/large_solve.py maxcut --size 1000000 --coordinator HOST:PORT --processes 2 --process 0

With several hosts, run the same line on each, with its own --process. HOST is that of process 0. The first
process prints one line of JSON for each problem. Under Slurm or Open MPI, start one task for each GPU, and
leave out --processes and --process.
"""

import argparse
import json
import time
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxsdp
from jaxsdp import operators, problems, simulate


def random_graph(n: int, seed: int) -> scipy.sparse.csr_array:
    half = scipy.sparse.csr_array(
        (np.ones(3 * n), np.random.default_rng(seed).integers(n, size=(2, 3 * n))), (n, n)
    )
    return half + half.T


def on_host() -> Any:
    """The whole problem is built in the host's memory, and each device then gets only its share."""
    return jax.default_device(jax.local_devices(backend="cpu")[0])


def phase(options: argparse.Namespace) -> dict[str, Any]:
    parts = np.random.default_rng(0).standard_normal((2, options.size, options.size), np.float32)
    signal = parts[0] + 1j * parts[1]
    with on_host():
        operator = operators.coded_diffraction(simulate.masks(options.masks, signal.shape))
        problem = problems.phase_retrieval(operator, simulate.intensities(operator, signal))
    problem = jaxsdp.shard(problem)
    solution = jaxsdp.solve(problem, progress=options.progress)
    found = problems.extract_signal(problem, solution, restarts=0)
    error = problems.signal_error(found.value, signal)
    return {"solved": solution.solved, "steps": solution.steps, "error": error}


def maxcut(options: argparse.Namespace) -> dict[str, Any]:
    with on_host():
        problem = problems.maxcut(random_graph(options.size, 0))
    problem = jaxsdp.shard(problem)
    solution = jaxsdp.solve(problem, tol=1e-2, progress=options.progress)
    cut = problems.round_cut(problem, solution, sweeps=10)
    return {
        "solved": solution.solved,
        "objective": solution.objective,
        "bound": solution.bound,
        "cut": cut.value,
    }


def batch(options: argparse.Namespace) -> dict[str, Any]:
    with on_host():
        graphs = problems.maxcut_batch(random_graph(50, seed) for seed in range(options.members))
    solutions = jaxsdp.shard_batch(jaxsdp.solve)(graphs)
    return {"solved": solutions.solved.all(), "objective": solutions.objective.sum()}


def main() -> None:
    kinds = {kind.__name__: kind for kind in (phase, maxcut, batch)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("kinds", nargs="+", choices=kinds)
    add("--size", type=int, default=1024, help="the image's side, or the graph's vertices (default: 1024)")
    add("--masks", type=int, default=12, help="default: 12")
    add("--members", type=int, default=1000, help="of the batch (default: 1000)")
    add("--progress", action="store_true", help="print a table as the solve goes on")
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens, on that address alone")
    add("--processes", type=int, help="by default from Slurm, Open MPI or the TPU's environment")
    add("--process", type=int, help="this one's number, from 0")
    options = parser.parse_args()
    if address := options.coordinator:
        # Where JAX detects Slurm or Open MPI, it gives each process a single GPU.
        is_numbered = options.processes is not None and options.process is not None
        jax.distributed.initialize(
            address,
            options.processes,
            options.process,
            cluster_detection_method="deactivate" if is_numbered else None,
            coordinator_bind_address=address,
        )

    for name in options.kinds:
        began = time.perf_counter()
        figures = {key: value.item() for key, value in kinds[name](options).items()}
        devices = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
        if jax.process_index() == 0:
            print(
                json.dumps(
                    {"problem": name, "devices": devices, **figures, "seconds": time.perf_counter() - began},
                    ensure_ascii=False,
                )
            )


if __name__ == "__main__":
    main()
