"""SDPLR and LoRADS on a large case, as whole processes that are judged by what they print.

SDPLR 1.03-beta needs two repairs to its readers for a fair run: it sorts an SDPA file in quadratic time, and
it crashes on a low-rank matrix in its own format.
"""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import scipy.sparse

from bench import large_run, peers, process

TOL = 1e-4
# A peer's own test does not hold its objective to the tolerance. It is asked for these shares of it in turn,
# until its answer passes or its time runs out, and only the last run counts.
_ASKED_SHARES = (1, 0.1, 0.01, 0.001)
_SDPLR_SUFFIX = ".sdplr"


class Answer(NamedTuple):
    seconds: float
    error: float  # of the objective, relative to the reference
    infeasibility: float
    failure: str | None

    @property
    def is_finished(self) -> bool:
        return self.failure is None and self.error <= TOL and self.infeasibility <= TOL

    def __str__(self) -> str:
        if self.is_finished:
            return f"{self.seconds:.1f}"
        return f"({self.failure or f'error {self.error:.0e}, infeasibility {self.infeasibility:.0e}'})"


def write_bisection(recording: Path) -> Path:
    """In SDPLR's own format, which states a minimum and takes the last constraint as a vector."""
    C, A, b = large_run.recorded(recording).arguments
    (vector,) = A.arguments[-1].arguments[0]
    n, cost, path = vector.size, scipy.sparse.triu(C).tocoo(), recording.with_suffix(_SDPLR_SUFFIX)
    with path.open("w") as file:
        file.write(f"{b.size}\n1\n{n}\n{' '.join(map(str, b))}\n-1.0\n0 1 s {cost.nnz}\n")
        file.writelines(f"{i + 1} {j + 1} {v}\n" for i, j, v in zip(*cost.coords, cost.data, strict=True))
        file.writelines(f"{i} 1 s 1\n{i} {i} 1.0\n" for i in range(1, n + 1))
        file.write(f"{b.size} 1 l 1\n1.0\n")
        file.writelines(f"{entry}\n" for entry in vector)
    return path


def _sdplr(path: Path, tol: float) -> list[object]:
    with path.open() as file:
        m, _, n = (int(file.readline()) for _ in range(3))
    settings = path.with_name("sdplr.params")
    kind = 2 if path.suffix == _SDPLR_SUFFIX else 1
    settings.write_text(f"Input type (1=SDPA, 2=SDPLR) : {kind}\nFeasibility tolerance : {tol:g}\n")
    return [path, settings, peers.sdplr_start(n, m, path.parent)]


def _lorads(path: Path, tol: float) -> list[object]:
    return [path, "--phase2Tol", tol]


class _Usage(NamedTuple):
    arguments: Callable[[Path, float], list[object]]
    infeasibility: str  # the last match in the output


_USAGES = {
    "SDPLR": _Usage(_sdplr, r"DIMACS error measures: (\S+)"),
    "LoRADS": _Usage(_lorads, r"Constraint Violation\(1\) +: (\S+)"),
}
RIVALS = tuple(peer for peer in peers.PEERS if peer.name in _USAGES)


def can_read(peer: peers.Peer, path: Path) -> bool:
    return path.suffix != _SDPLR_SUFFIX or peer.name == "SDPLR"


def at_its_best(peer: peers.Peer, path: Path, reference: float, limit: float) -> Answer:
    usage = _USAGES[peer.name]
    for share in _ASKED_SHARES:
        run = process.measure([peer.find(), *usage.arguments(path, share * TOL)], limit, peer.accept)
        printed = re.findall(usage.infeasibility, run.output)
        answer = Answer(
            seconds=run.seconds,
            error=abs(peer.objective(run.output) / reference - 1),
            infeasibility=float(printed[-1]) if printed else math.nan,
            failure=run.failure or (None if printed else "no answer"),
        )
        if answer.is_finished or answer.failure:
            break
    return answer
