"""What the names in a table's header say: which columns are the two ends, and which is the weight."""

import re
from collections.abc import Sequence
from typing import NamedTuple

OPTION = "--columns FROM,TO[,WEIGHT]"
# Names are looked for among this many cells of a line.
_MOST_COLUMNS = 100
# The pairs of names for the two ends. An earlier group beats a later one. Names of the last could be labels.
_PAIRS = (
    ("source target", "from to"),
    ("src dst", "src dest", "src tgt", "src trg", "source dest", "source destination", "origin destination"),
    ("head tail", "start end"),
    ("u v", "i j", "a b", "row col", "row column"),
)
_DOUBTFUL = len(_PAIRS) - 1
_AFFIX = "(?:node|vertex|id|label|name)*"
_NUMBERED = re.compile(r"(node|vertex|id)(?:[1a])")
# The last letters of two numbered ends, and those that would show a longer series.
_NUMBERINGS = (("1", "2", "03"), ("0", "1", "2"), ("a", "b", "c"))
_WEIGHTS = (re.compile(r"(edge)?weights?"), re.compile(r"(edge)?(w|value|cost)"))
_INDEX = re.compile(r"|unnamed\d+|(edge)?(id|index)|idx|edge|no|rownames?")
_NO_WEIGHT = re.compile(r"(edge)?(id|key|label|name|type)|time(stamp)?|t|ts|date(time)?|year|since|start|end")
_SIDES = (
    re.compile(rf"(user|customer|author|actor|person|left){_AFFIX}"),
    re.compile(rf"(item|product|movie|film|book|song|paper|group|event|right){_AFFIX}"),
)


class Pair(NamedTuple):
    rank: int  # the lower, the surer
    stems: str
    ends: tuple[int, int]

    @property
    def could_be_labels(self) -> bool:
        return self.rank >= 2 * _DOUBTFUL


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def pairs(header: Sequence[str]) -> list[Pair]:
    """The pairs of columns that are named like two ends, the surest first. Exact names beat longer ones."""
    names = [plain(name) for name in header[:_MOST_COLUMNS]]
    found = []
    sides: tuple[set[int], set[int]] = set(), set()
    for group, all_stems in enumerate(_PAIRS):
        for stems in all_stems:
            affix = "" if group == _DOUBTFUL else _AFFIX
            heads, tails = (
                [k for k, name in enumerate(names) if re.fullmatch(affix + stem + affix, name)]
                for stem in stems.split()
            )
            head_stem, tail_stem = stems.split()
            for head in heads:
                if (twin := names[head].replace(head_stem, tail_stem)) in names:
                    found.append(Pair(2 * group + (twin != tail_stem), stems, (head, names.index(twin))))
            if group < _DOUBTFUL:
                sides[0].update(heads)
                sides[1].update(tails)
    found += _numbered_pairs(names)
    if not found and len(sides[0]) == len(sides[1]) == 1:  # such as "source" and "to"
        found.append(Pair(2 * _DOUBTFUL - 1, "", (sides[0].pop(), sides[1].pop())))
    return sorted(found)


def _numbered_pairs(names: list[str]) -> list[Pair]:
    """Such as node1 and node2, or bus0 and bus1; but not V1, V2 and V3, which only number the columns."""
    found = []
    for head, name in enumerate(names):
        stem = name[:-1]
        for first, second, others in _NUMBERINGS if stem else ():
            if (
                name[-1] == first
                and stem + second in names
                and not any(stem + each in names for each in others)
            ):
                rank = 2 if _NUMBERED.fullmatch(name) else 2 * _DOUBTFUL
                found.append(Pair(rank, stem, (head, names.index(stem + second))))
    return found


def is_named(header: Sequence[str]) -> bool:
    """Whether these words are column names beyond much doubt."""
    return any(not pair.could_be_labels for pair in pairs(header))


def ends(header: Sequence[str]) -> tuple[int, int] | None:
    """Raises ValueError if two readings are plausible."""
    found = pairs(header)
    if not found:
        return None
    best = found[0]
    # Starts and ends are often times, so any two other columns may be the vertices.
    others = [
        name
        for k, name in enumerate(header)
        if k not in best.ends and not (is_index(name) or is_weight(name))
    ]
    is_tied = any(
        pair.rank == best.rank and not set(pair.ends) & set(best.ends) and pair.stems != best.stems
        for pair in found
    )
    if is_tied or (best.stems == "start end" and plain(header[best.ends[0]]) == "start" and len(others) >= 2):
        raise ValueError("has more than one pair of columns that could be the two ends")
    return best.ends


def weight(header: Sequence[str]) -> int | None:
    """Raises ValueError if two are as likely."""
    for pattern in _WEIGHTS:
        found = [k for k, name in enumerate(header) if pattern.fullmatch(plain(name))]
        if len(found) > 1:
            raise ValueError("has more than one column that could be the weight")
        if found:
            return found[0]
    return None


def is_weight(name: str) -> bool:
    return any(pattern.fullmatch(plain(name)) for pattern in _WEIGHTS)


def is_index(name: str) -> bool:
    return _INDEX.fullmatch(plain(name)) is not None


def is_no_weight(name: str) -> bool:
    return _NO_WEIGHT.fullmatch(plain(name)) is not None


def are_two_kinds(first: str, second: str) -> bool:
    """Whether the names are of different things, such as users and films, which may each count from 1."""
    names = plain(first), plain(second)
    return any(all(map(re.Pattern.fullmatch, _SIDES, order)) for order in (names, names[::-1]))


def parse(columns: str | Sequence[str | int]) -> list[str] | list[int]:
    """The user's choice: names, or else positions from 0."""
    parts = [str(part).strip() for part in (columns.split(",") if isinstance(columns, str) else columns)]
    if len(parts) not in (2, 3) or not all(parts) or len(set(parts)) < len(parts):
        raise ValueError(
            f"columns must be FROM,TO or FROM,TO,WEIGHT, by name or by position from 1, not {columns!r}"
        )
    are_positions = all(re.fullmatch(r"[1-9]\d{0,5}", part) for part in parts)
    return [int(part) - 1 for part in parts] if are_positions else parts


def find(header: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Where these names are, in this case or else in any."""
    for spelled in (str, str.casefold):
        cells = list(map(spelled, header))
        if all(spelled(name) in cells for name in names):
            return [cells.index(spelled(name)) for name in names]
    return None
