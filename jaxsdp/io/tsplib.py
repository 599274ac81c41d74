"""TSPLIB's symmetric and asymmetric tours, with the distances as Reinelt's description rounds them."""

import re
from collections.abc import Callable

import numpy as np

from jaxsdp.io.graphs import edges
from jaxsdp.io.text import HEADER_BYTES, Line, Text, quote
from jaxsdp.io.words import count
from jaxsdp.model.assignment import Assignment

MAX_CITIES = 5000  # two dense matrices of this order take 400 MB
# The published optima of GEO instances depend on this short value of π, and on this radius in kilometres.
_PI = 3.141592
_EARTH_RADIUS = 6378.388

_HEADER = re.compile(rb"(?im)^[ \t]*(DIMENSION|EDGE_WEIGHT_\w+|NODE_COORD_SECTION)\b")

_KEYWORD = re.compile(
    rb"(?im)^[ \t]*(NAME|TYPE|COMMENT|DIMENSION|(?:EDGE|NODE|DISPLAY)_\w+|\w+_SECTION|EOF)\b(.*)\n?"
)
# The triangle, and whether it has the diagonal. By symmetry, one triangle's columns are the other's rows.
_LAYOUTS = {
    f"{side}{diagonal}_{along}": (
        np.triu if (side == "UPPER") == (along == "ROW") else np.tril,
        bool(diagonal),
    )
    for side in ("UPPER", "LOWER")
    for diagonal in ("", "_DIAG")
    for along in ("ROW", "COL")
}


def _nearest(x: np.ndarray) -> np.ndarray:
    return np.floor(x + 0.5)


def _degrees(points: np.ndarray) -> np.ndarray:
    """GEO writes degrees before the point and minutes after it."""
    return np.trunc(points) + 5 * (points - np.trunc(points)) / 3


def _on_earth(point: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Great-circle distances from (latitude, longitude). q1, q2 and q3 are named as in TSPLIB."""
    here = _PI * _degrees(point) / 180
    there = _PI * _degrees(points) / 180
    q2, q1 = np.cos(here - there).T
    q3 = np.cos(here[0] + there[:, 0])
    cosine = np.clip(((1 + q1) * q2 - (1 - q1) * q3) / 2, -1, 1)
    return np.floor(_EARTH_RADIUS * np.arccos(cosine) + 1)


# From one point (d,) to all of them (n, d).
_DISTANCES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    **dict.fromkeys(("EUC_2D", "EUC_3D"), lambda a, b: _nearest(np.linalg.norm(a - b, axis=1))),
    **dict.fromkeys(("MAN_2D", "MAN_3D"), lambda a, b: _nearest(np.abs(a - b).sum(axis=1))),
    **dict.fromkeys(("MAX_2D", "MAX_3D"), lambda a, b: _nearest(np.abs(a - b).max(axis=1))),
    "CEIL_2D": lambda a, b: np.ceil(np.linalg.norm(a - b, axis=1)),
    "ATT": lambda a, b: np.ceil(np.sqrt(np.square(a - b).sum(axis=1) / 10)),
    "GEO": _on_earth,
}


def has_header(text: Text) -> bool:
    return _HEADER.search(text.data[:HEADER_BYTES]) is not None


class _Keywords:
    """The line of each keyword, with the words after it, and the last line of what it heads."""

    def __init__(self, text: Text) -> None:
        self.text = text
        self.lines: dict[str, Line] = {}
        self._last: dict[str, int] = {}
        at = 0
        number = 1
        name = ""
        for found in _KEYWORD.finditer(text.data):
            number += text.data.count(b"\n", at, found.start())
            at = found.start()
            self._last[name] = number - 1
            name = found[1].decode().upper()
            if name in self.lines and name not in ("COMMENT", "NAME"):
                raise text.error(number, f"{name} is on line {self.lines[name].number} already")
            words = found[2].decode(errors="replace").upper().split()
            self.lines[name] = Line(number=number, words=words, end=found.end())
            if name == "EOF":
                break

    def line(self, name: str) -> Line:
        if name not in self.lines:
            raise self.text.error(None, f"there is no {name}; is the file cut short?")
        return self.lines[name]

    def choice(self, name: str, choices: tuple[str, ...]) -> str:
        line = self.line(name)
        if not line.words or line.words[0] not in choices:
            cause = f"unknown {name} {quote(line.words)}; it must be one of {', '.join(choices)}"
            raise self.text.error(line.number, cause)
        return line.words[0]

    def numbers(self, name: str, size: int) -> tuple[np.ndarray, int]:
        values, first = self.text.numbers(self.line(name), "the entry", self._last.get(name, -1))
        self.text.check_count(self.line(name), size, values.size, f"numbers in {name}")
        return values, first

    def points(self, name: str, n: int, axes: int) -> np.ndarray:
        values, first = self.numbers(name, n * (1 + axes))
        table = values.reshape(n, -1)
        cities = table[:, 0] + (table[:, 0].min() == 0)  # some files count from 0
        order = np.argsort(cities, kind="stable")
        wrong = edges.not_vertices(cities, n)
        wrong[order[1:]] |= np.diff(cities[order]) == 0
        self.text.refuse(
            wrong, first + (1 + axes) * np.arange(n), f"city {{}} is repeated or not from 1 to {n:,}"
        )
        return table[order, 1:]


def read(text: Text) -> Assignment:
    keywords = _Keywords(text)
    kind = keywords.choice("TYPE", ("TSP", "ATSP")) if "TYPE" in keywords.lines else None
    line = keywords.line("DIMENSION")
    if len(line.words) != 1 or not (n := count(line.words[0])):
        raise text.error(line.number, f"DIMENSION must be a positive whole number, not {quote(line.words)}")
    text.source.check_size(line.number, n, "cities", MAX_CITIES)
    if "FIXED_EDGES_SECTION" in keywords.lines:
        raise text.error(keywords.line("FIXED_EDGES_SECTION").number, "fixed edges are not supported")

    metric = keywords.choice("EDGE_WEIGHT_TYPE", ("EXPLICIT", *_DISTANCES))
    points = None
    zeros = 0
    if metric != "EXPLICIT" or "NODE_COORD_SECTION" in keywords.lines:
        in_space = any("THREED_COORDS" in line.words for line in keywords.lines.values())
        axes = 3 if metric.endswith("3D") or (metric == "EXPLICIT" and in_space) else 2
        points = keywords.points("NODE_COORD_SECTION", n, axes)
    if metric == "EXPLICIT":
        distances = _explicit(keywords, n)
    else:
        assert points is not None
        with np.errstate(all="ignore"):
            distances = np.array([_DISTANCES[metric](point, points) for point in points])
        if not np.isfinite(distances).all():
            raise text.error(keywords.line("NODE_COORD_SECTION").number, "a distance is not finite")
        places = np.unique(points, axis=0, return_inverse=True)[1].ravel()
        zeros = int(np.count_nonzero((distances == 0) & (places[:, None] < places)))
        points = _degrees(points)[:, ::-1] if metric == "GEO" else points
    if "DISPLAY_DATA_SECTION" in keywords.lines:
        points = keywords.points("DISPLAY_DATA_SECTION", n, 2)
    np.fill_diagonal(distances, 0)

    used = ["NODE_COORD_SECTION", "DISPLAY_DATA_SECTION"]
    if metric == "EXPLICIT":
        used.append("EDGE_WEIGHT_SECTION")
    notes = [f"{name} ignored" for name in keywords.lines if name.endswith("_SECTION") and name not in used]
    if kind == "TSP" and not np.array_equal(distances, distances.T):
        notes.append("the type is TSP, but the distances are not symmetric")
    if zeros:
        notes.append(
            f"warning: TSPLIB rounds {zeros:,} distances between different places to 0; scale the coordinates"
        )
    coordinates = None if points is None else points[:, :2].copy()
    cycle = np.roll(np.eye(n), 1, axis=1)
    return Assignment(A=cycle, B=distances, coordinates=coordinates, notes=tuple(notes), format="tsplib")


def _explicit(keywords: _Keywords, n: int) -> np.ndarray:
    layout = keywords.choice("EDGE_WEIGHT_FORMAT", ("FULL_MATRIX", *_LAYOUTS))
    if layout == "FULL_MATRIX":
        return keywords.numbers("EDGE_WEIGHT_SECTION", n * n)[0].reshape(n, n)
    triangle, has_diagonal = _LAYOUTS[layout]
    values, _ = keywords.numbers("EDGE_WEIGHT_SECTION", n * (n - 1) // 2 + n * has_diagonal)
    distances = np.zeros((n, n))
    distances[triangle(has_diagonal | ~np.eye(n, dtype=bool))] = values
    distances[np.diag_indices(n)] = 0
    return distances + distances.T
