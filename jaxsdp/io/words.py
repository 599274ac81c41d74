"""All the words of a text at once: where they are, their values as numbers, and which are equal."""

import contextlib
import functools
import re
from collections.abc import Iterator

import numpy as np

# ASCII codes. Subtracting one from a uint8 wraps round, so `chars - low > high - low` tests for a range.
TAB = ord("\t")
NEWLINE = ord("\n")
BLANK = ord(" ")
QUOTE = ord('"')
_RETURN = ord("\r")
_ZERO = ord("0")
LOWER_CASE_BIT = 0x20

# Work is done in parts that stay in the processor's cache.
_BYTES = 2**18
_WORDS = 2**15
_FORTRAN = bytes.maketrans(b"dD_", b"ee?")  # Python's float would skip an underscore
_LOW_BYTES = np.array([2 ** (8 * k) - 1 for k in range(9)], np.uint64)
_EACH_BYTE = 0x0101010101010101
# Longer words are parsed one by one, since an array of words is padded to the longest.
_LONGEST_NUMBER = 40
# Any integer of this many digits fits in an int64.
_LONGEST_INTEGER = 18
# Offsets are int32 in a text below this size, which leaves room for reading past the end of a word.
_INT32_BYTES = 2**31 - 2**10
# The first hash table has a slot for this many words, since most labels come many times.
_WORDS_PER_SLOT = 8
_FEWEST_SLOT_BITS = 4


def number(word: str, decimal: str = ".") -> float | None:
    """The word's value, if it is a number."""
    spelled = word.replace("−", "-").replace(decimal, ".").encode()
    # Fortran leaves out the letter of an exponent with three digits.
    spelled = re.sub(rb"^([-+]?\d*\.\d+)([-+]\d{3})$", rb"\1e\2", spelled.translate(_FORTRAN))
    try:
        return float(spelled)
    except ValueError:
        return None


def count(word: str) -> int | None:
    """The word's value, if it is a whole number and not negative."""
    value = number(word)
    return int(value) if value is not None and value >= 0 and value.is_integer() else None


def pieces(data: bytes, start: int = 0) -> Iterator[tuple[int, np.ndarray]]:
    """The offsets and bytes of runs of whole lines, each with its last line end."""
    while start < len(data):
        end = data.find(b"\n", start + _BYTES) + 1 or len(data)
        piece = data[start:end]
        yield start, np.frombuffer(piece if piece.endswith(b"\n") else piece + b"\n", np.uint8)
        start = end


def _parts(size: int) -> Iterator[slice]:
    return (slice(start, min(start + _WORDS, size)) for start in range(0, size, _WORDS))


def _hash(eights: list[np.ndarray], factor: np.uint64, bits: int) -> np.ndarray:
    """A multiply-shift hash, to this many bits, of words that are given eight bytes at a time."""
    mixed = np.zeros(eights[0].size, np.uint64)
    for eight in reversed(eights):  # so that the padding of short words adds nothing
        mixed = (mixed ^ eight) * factor
        mixed ^= mixed >> 32
    return ((mixed * factor) >> (64 - bits)).view(np.int64)


class Words:
    """Word k has `lengths[k]` bytes from `starts[k]`. Lines 1 to i hold `before[i]` words."""

    def __init__(self, data: bytes, decimal: str) -> None:
        self.data = data
        self._decimal = decimal
        index = np.int32 if len(data) < _INT32_BYTES else np.int64
        starts = [np.zeros(0, index)]
        lengths = [np.zeros(0, index)]
        before = [np.zeros(1, index)]
        for offset, chars in pieces(data):
            in_word = (chars != BLANK) & (chars - TAB > _RETURN - TAB)
            changes = np.flatnonzero(np.diff(in_word, prepend=False))
            begin, end = changes.reshape(-1, 2).T.astype(index, order="C")
            starts.append(begin + offset)
            lengths.append(end - begin)
            line_ends = np.flatnonzero(chars == NEWLINE).astype(index)
            before.append(np.searchsorted(begin, line_ends).astype(index) + before[-1][-1])
        self.starts: np.ndarray = np.concatenate(starts)
        self.lengths: np.ndarray = np.concatenate(lengths)
        self.before: np.ndarray = np.concatenate(before)
        self.chars = np.frombuffer(data.ljust(8), np.uint8)
        # An overlapping view: entry k is the eight bytes from offset k.
        self._eights: np.ndarray = np.ndarray(self.chars.size - 7, "<u8", self.chars, strides=(1,))

    def __getitem__(self, k: int) -> bytes:
        return self.data[self.starts[k] : self.starts[k] + self.lengths[k]]

    def _eight(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Up to eight bytes from each start, as one integer with the first byte lowest."""
        if starts.max(initial=0) < self._eights.size:
            return self._eights[starts] & _LOW_BYTES.take(lengths, mode="clip")
        inside = np.minimum(starts, self._eights.size - 1)
        found = self._eights[inside] >> (8 * (starts - inside)).astype(np.uint64)
        return found & _LOW_BYTES.take(lengths, mode="clip")

    def spelled(self, which: np.ndarray) -> np.ndarray:
        """These words as an array of byte strings."""
        starts = self.starts[which]
        lengths = self.lengths[which]
        eights = [self._eight(starts + k, lengths - k) for k in range(0, lengths.max(initial=1), 8)]
        return np.stack(eights, axis=1).astype("<u8", copy=False).view(f"S{8 * len(eights)}")[:, 0]

    @functools.cached_property
    def values(self) -> np.ndarray:
        """Each word as a float64, or NaN if it is not a number."""
        return self.numbers(None)

    def numbers(self, which: np.ndarray | None) -> np.ndarray:
        """The values of these words only."""
        values = np.empty(self.starts.size if which is None else which.size)
        for part in _parts(values.size):
            chosen = part if which is None else which[part]
            values[part], done = self._short_integers(self.starts[chosen], self.lengths[chosen])
            if not done.all():
                rest = part.start + np.flatnonzero(~done)
                values[rest] = self._other_numbers(rest if which is None else which[rest])
        return values

    def _short_integers(self, starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The words' values, and where they are right: at the integers of up to eight digits.

        The digits are parsed at once in a 64-bit integer (SWAR), by joining neighbours three times over.
        """
        negative = self.chars[starts] == ord("-")
        size = lengths - negative
        digits = self._eight(starts + negative, size) ^ np.uint64(_ZERO * _EACH_BYTE)
        digits <<= (64 - 8 * np.minimum(size, 8)).astype(np.uint64)
        # Adding 0x76 sets the top bit of a byte that is above 9.
        above_nine = (digits | (digits + np.uint64(0x76 * _EACH_BYTE))) & np.uint64(0x80 * _EACH_BYTE)
        for bits, mask in ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0xFFFFFFFF)):
            digits = (digits * 10 ** (bits // 8) + (digits >> bits)) & mask
        values = digits.view(np.int64)
        return np.where(negative, -values, values), (above_nine == 0) & (size > 0) & (size <= 8)

    def _other_numbers(self, which: np.ndarray) -> np.ndarray:
        # Words that start with a letter need no closer look.
        values = np.full(which.size, np.nan)
        initials = self.chars[self.starts[which]] | LOWER_CASE_BIT
        possible = initials - ord("a") > ord("z") - ord("a")
        which = which[possible]
        if self.lengths[which].max(initial=0) <= _LONGEST_NUMBER:
            spelled = self.spelled(which)
            plain = spelled.tobytes().translate(_FORTRAN).replace(self._decimal.encode(), b".")
            with contextlib.suppress(ValueError), np.errstate(over="ignore"):
                values[possible] = np.frombuffer(plain, spelled.dtype).astype(np.float64)
                return values
        found = [number(self[k].decode(errors="replace"), self._decimal) for k in which.tolist()]
        values[possible] = np.array(found, np.float64)
        return values

    def integers(self, which: np.ndarray) -> np.ndarray | None:
        """These words as int64, if each is spelled as Python would print it and is not negative."""
        values = np.empty(which.size, np.int64)
        for part in _parts(which.size):
            starts = self.starts[which[part]]
            lengths = self.lengths[which[part]]
            values[part], done = self._short_integers(starts, lengths)
            first = self.chars[starts]
            is_not_digit = first - _ZERO > 9
            has_leading_zero = (first == _ZERO) & (lengths > 1)
            if lengths.max() > _LONGEST_INTEGER or np.any(is_not_digit | has_leading_zero):
                return None
            if not done.all():
                spelled = self.spelled(which[part][~done])
                if not np.strings.isdigit(spelled).all():
                    return None
                values[part][~done] = spelled.astype(np.int64)
        return values

    def first_equal(self, which: np.ndarray) -> np.ndarray:
        """For each of these words, the first position in `which` that has the same one.

        Each round hashes the unresolved words. Those that collide with a different word go to the next round.
        """
        first = np.empty_like(which)
        unresolved = np.arange(which.size, dtype=which.dtype)
        rng = np.random.default_rng(0)
        slots_wanted = which.size // _WORDS_PER_SLOT
        while unresolved.size:
            bits = max(slots_wanted.bit_length(), _FEWEST_SLOT_BITS)
            factor = rng.integers(2**64, dtype=np.uint64) | 1
            table = np.full(2**bits, which.size, which.dtype)
            differs = np.empty(unresolved.size, bool)
            # A slot keeps the first 16 bytes of its word, which settle most cases without a look at the text.
            heads = np.empty((2**bits, 2), np.uint64)
            for part in _parts(unresolved.size):
                here = unresolved[part]
                words = which.take(here)
                begin = self.starts.take(words)
                size = self.lengths.take(words)
                eights = [self._eight(begin + k, size - k) for k in range(0, max(size.max(), 16), 8)]
                slots = _hash(eights, factor, bits)
                np.minimum.at(table, slots, here)
                found = table.take(slots)
                first[here] = found
                new = np.flatnonzero(found == here)
                heads[slots[new], 0] = eights[0][new]
                heads[slots[new], 1] = eights[1][new]
                theirs = heads.take(slots, axis=0)
                differs[part] = (theirs[:, 0] != eights[0]) | (theirs[:, 1] != eights[1])
                if size.max() >= 16:
                    others = which[found]
                    differs[part] |= self.lengths[others] != size
                    for k, eight in enumerate(eights[2:], 2):
                        differs[part] |= eight != self._eight(self.starts[others] + 8 * k, size - 8 * k)
            unresolved = unresolved[differs]
            slots_wanted = unresolved.size
        return first
