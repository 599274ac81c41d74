"""Counts from the text of a program that XLA has compiled for a GPU."""

import math
import re
from collections import Counter
from typing import NamedTuple

from jaxsdp.linalg.loops import RUN_SCOPE

_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)")
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]")
_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
_CALLED = re.compile(r"(?:body|calls|to_apply|_computation)=(%[\w.-]+)|branch_computations=\{(.*?)\}")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "partition-id"}
_NESTING = {"while", "conditional", "call", "async-start"}
_LIBRARY = {"custom-call", "cholesky", "triangular-solve"}


class Instruction(NamedTuple):
    operation: str
    bytes_moved: int  # every operand and result counts in full, even if only a slice of it is touched
    called: list[str]
    trips: int | None
    is_run: bool


class Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        sizes: dict[str, int] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?(%\S+) .*\{$", line):
                current = self.computations.setdefault(header[2], [])
                if header[1]:
                    self.entry = header[2]
            elif found := _INSTRUCTION.match(line):
                name, shape, operation, operands, rest = found.groups()
                sizes[name] = _bytes(shape)
                moved = sizes[name] + sum(
                    sizes.get(each, 0) for each in set(re.findall(r"%[\w.-]+", operands))
                )
                called = [each for one, many in _CALLED.findall(rest) for each in (one or many).split(", ")]
                trips = _TRIPS.search(rest)
                is_run = operation == "while" and f'{RUN_SCOPE}/while"' in rest
                current.append(
                    Instruction(operation, moved, called, int(trips[1]) if trips else None, is_run)
                )

    def counts(self, name: str | None = None) -> Counter[str]:
        """Of one pass through a computation. A loop of unknown length counts as one trip, and two waits."""
        total: Counter[str] = Counter()
        for each in self.computations[name or self.entry]:
            if each.operation in _NESTING:
                inner = max(map(self.counts, each.called), key=lambda counts: counts["kernels"])
                total.update({key: (each.trips or 1) * count for key, count in inner.items()})
                total["waits"] += {"while": 0 if each.trips else 2, "conditional": 1}.get(each.operation, 0)
            elif each.operation not in _FREE and not each.operation.endswith("-done"):
                kind = (
                    "fft"
                    if each.operation == "fft"
                    else "library"
                    if each.operation in _LIBRARY
                    else "kernels"
                )
                total.update({kind: 1, "bytes": each.bytes_moved})
        return total

    def step(self, only_steps: bool) -> dict[str, float]:
        """The counts of one step: of the largest run, or without one, of a trip of the largest loop.

        In a program that `only_steps`, a run with a small part of the kernels is only a part of a step.
        """

        def kernels(loop: Instruction) -> int:
            return self.counts(loop.called[0])["kernels"]

        loops = [each for body in self.computations.values() for each in body if each.operation == "while"]
        least = only_steps * max(map(kernels, loops)) / 2
        runs = [each for each in loops if each.is_run and kernels(each) * (each.trips or 1) >= least]
        loop = max(runs or loops, key=kernels)
        counts = self.counts(loop.called[0])
        figures: dict[str, float] = {key: counts[key] for key in ("kernels", "fft", "library", "bytes")}
        return figures | {"waits": counts["waits"] + 1 / (loop.trips or 1)}


def _bytes(shape: str) -> int:
    total = 0
    for kind, sides in _ARRAY.findall(shape):
        bits = 8 if kind == "pred" else int(re.sub(r"\D", "", kind))
        total += math.prod(int(side) for side in sides.split(",") if side) * bits // 8
    return total
