"""The TOML file that describes an instrument: its keys, and values that are lengths or name variables."""

import codecs
import difflib
import os
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from jaxsdp.io.frames.positions import read_positions
from jaxsdp.io.frames.variables import Variables, open_variables
from jaxsdp.io.source import FormatError
from jaxsdp.io.text import shortened

# Each key, with a value that a message can show as an example.
EXAMPLES = {
    "frames.variable": '"images"',
    "frames.axis": '"last"',
    "frames.values": '"intensities"',
    "frames.crop": "[64, 64]",
    "frames.background": "100",
    "frames.valid": '"good_pixels"',
    "frames.saturation": "4095",
    "optics.na": "0.1",
    "optics.wavelength": '"532 nm"',
    "optics.pixel_size": '"1.6 um"',
    "optics.camera_pixel": '"6.5 um"',
    "optics.magnification": "4",
    "optics.defocus": '"10 um"',
    "optics.pupil": '"pupil.npy"',
    "optics.centre": '["0.5 mm", "0 mm"]',
    "optics.object_shape": "[512, 512]",
    "leds.grid": "15",
    "leds.pitch": '"4 mm"',
    "leds.order": '"spiral"',
    "leds.first": '["0 mm", "0.3 mm"]',
    "leds.positions": '[["0 mm", "0 mm"], ["4 mm", "0 mm"]]',
    "leds.positions_unit": '"mm"',
    "leds.height": '"90 mm"',
    "leds.glass_thickness": '"1 mm"',
    "leds.glass_index": "1.52",
    "leds.mirror": '"x"',
    "leds.rotation": "90",
    "setup.masks": '"masks.npy"',
    "setup.probe": '"probe.npy"',
    "setup.positions": '"positions.csv"',
    "setup.transfers": '"transfers.npy"',
    "setup.pixel_size": '"20 nm"',
}
_TABLES = ("frames", "optics", "leds", "setup")
METRES = {"nm": 1e-9, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# A number or a variable's name, and then perhaps a unit.
_QUANTITY = re.compile(
    rf"\s*(?:(?P<number>{_NUMBER})\s*|(?P<name>/?[^\W\d][\w./]*)(?:\s+|$))(?P<unit>\S*)\s*"
)
_ARRAY_FILES = (".npy", ".npz", ".mat", ".tif", ".tiff", ".png", ".h5", ".hdf5")
_TABLE_FILES = (".csv", ".tsv", ".txt")


def metres(name: str, length: float | str) -> float:
    """A number of metres, or a string with a unit. It may be infinite."""
    text = str(length).replace("−", "-").strip()
    unit = next((unit for unit in METRES if text.endswith(unit)), "")
    try:
        return float(text.removesuffix(unit)) * METRES.get(unit, 1.0)
    except ValueError:
        wanted = 'metres, or a length in nm, um, mm, cm or m such as "3.65 mm"'
        raise ValueError(f"{name} must be {wanted}, not {shortened(repr(length))}") from None


class Description:
    """The values of a description, under keys such as "optics.na". Without a path there are none."""

    def __init__(self, path: str | os.PathLike[str] | None, variables: Variables, limits: bool) -> None:
        self.path = None if path is None else Path(path)
        self.variables = variables
        self.limits = limits
        self.values = {} if self.path is None else self._flatten(self._parse(self.path.read_bytes()))

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def has_table(self, table: str) -> bool:
        return any(key.startswith(f"{table}.") for key in self.values)

    def error(self, cause: str) -> FormatError:
        return FormatError(f"{self.path}: {cause}")

    def wrong(self, key: str, wanted: str) -> FormatError:
        shown = shortened(repr(self.values[key]))
        return self.error(f"{key} must be {wanted}, such as {EXAMPLES[key]}, not {shown}")

    def required(self, key: str) -> Any:
        if key not in self:
            table, short = key.split(".")
            raise self.error(f"{key} is missing; add a line such as {short} = {EXAMPLES[key]} to [{table}]")
        return self.values[key]

    def exclude(self, key: str, *others: str) -> None:
        """Refuse keys that `key` would override."""
        for other in others:
            if key in self and other in self:
                raise self.error(f"give {key} or {other}, not both")

    def choice(self, key: str, choices: tuple[str, ...]) -> str:
        value = str(self.required(key)).strip().lower()
        if value not in choices:
            raise self.wrong(key, f"one of {', '.join(choices)}")
        return value

    def variable(self, key: str) -> np.ndarray:
        """The variable that this key names."""
        name = self.required(key)
        if not isinstance(name, str):
            raise self.wrong(key, "the name of a variable")
        return self._look_up(key, name)

    def number(self, key: str, default: float | None = None, *, length: bool = False) -> float:
        """One number, which is in metres if it is a `length`. Without a default the key is required."""
        if key not in self and default is not None:
            return default
        array = self.numbers(key, unit=1.0 if length else None)
        if array.size != 1:
            raise self.wrong(key, "one number")
        return array.item()

    def length(self, key: str, default: float | None = None) -> float:
        return self.number(key, default, length=True)

    def point(self, key: str) -> np.ndarray:
        """(x, y) in metres."""
        array = self.numbers(key, unit=1.0).ravel()
        if array.size != 2:
            raise self.wrong(key, "an x and a y")
        return array

    def integers(self, key: str, sizes: tuple[int, ...], wanted: str) -> list[int]:
        """A list of nonnegative integers, of one of these sizes."""
        array = self.numbers(key).ravel()
        if array.size not in sizes or np.any(array != array.round()) or array.min() < 0:
            raise self.wrong(key, wanted)
        return [int(each) for each in array]

    def numbers(self, key: str, unit: float | None = None) -> np.ndarray:
        """Finite real numbers. With `unit`, the metres of a bare number, they are lengths in metres."""
        array = self._evaluate(key, self.required(key), unit)
        if not np.isfinite(array).all():
            raise self.wrong(key, "finite")
        return array

    def array(self, key: str) -> np.ndarray:
        """Numbers, a variable, or the only array in a file whose path starts from the description's."""
        value = self.required(key)
        if not isinstance(value, str) or re.fullmatch(_NUMBER, value):
            return self.numbers(key)
        is_table = key == "setup.positions" and value.lower().endswith(_TABLE_FILES)
        if value in self.variables or not (is_table or value.lower().endswith(_ARRAY_FILES)):
            return self._look_up(key, value)
        assert self.path is not None
        if is_table:
            return read_positions(self.path.parent / value, self.limits)
        with open_variables(self.path.parent / value, self.limits) as other:
            if len(other.decoders) != 1:
                raise self.error(f"{key} needs a file with one array, but {value} holds {other.listing()}")
            return other[next(iter(other.decoders))]

    def _look_up(self, key: str, name: str) -> np.ndarray:
        if name not in self.variables:
            holds = f"{self.variables.name} holds {self.variables.listing()}"
            raise self.error(f"{key} names the variable {name!r}, but {holds}")
        return self.variables[name]

    def _evaluate(self, key: str, value: Any, unit: float | None) -> np.ndarray:
        if isinstance(value, list):
            parts = [self._evaluate(key, each, unit).squeeze() for each in value]
            if len({part.shape for part in parts}) != 1:
                raise self.wrong(key, "a list whose entries have one length")
            return np.stack(parts)
        if isinstance(value, int | float) and not isinstance(value, bool):
            return np.asarray(float(value) * (unit or 1.0))
        match = _QUANTITY.fullmatch(value.replace("−", "-")) if isinstance(value, str) else None
        if match is None or (match["unit"] and (unit is None or match["unit"] not in METRES)):
            units = "a length in nm, um, mm, cm or m, with a point for decimals"
            raise self.wrong(key, "a number or a variable" if unit is None else units)
        array = self._look_up(key, match["name"]) if match["name"] else np.asarray(float(match["number"]))
        if array.dtype.kind == "c":
            raise self.wrong(key, "real")
        return array.astype(np.float64) * METRES.get(match["unit"], unit or 1.0)

    def _parse(self, data: bytes) -> dict[str, Any]:
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            text = data.decode("utf-16" if wide else "utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")  # Windows' own encoding, which has µ
        text = re.sub(r"\r\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ")
        try:
            return tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            hint = 'words and lengths with a unit go in straight quotes, as in pitch = "4 mm"'
            raise self.error(f"this is not valid TOML: {error}; {hint}") from None

    def _flatten(self, document: dict[str, Any]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for table, entries in document.items():
            if not isinstance(entries, dict):
                raise self._unknown(table)
            if table not in _TABLES:
                raise self.error(f"unknown table {table!r}; the tables are {', '.join(_TABLES)}")
            values |= {f"{table}.{key}": value for key, value in entries.items()}
        for key in values:
            if key not in EXAMPLES:
                raise self._unknown(key)
        return values

    def _unknown(self, key: str) -> FormatError:
        table, _, short = key.rpartition(".")
        keys = [each.split(".") for each in EXAMPLES]
        # A name that two tables have is taken as this table's, or else as the first one's.
        tables = {name: owner for owner, name in reversed(keys)}
        tables |= {name: owner for owner, name in keys if owner == table}
        if close := difflib.get_close_matches(short.lower(), tables, n=1):
            return self.error(f"unknown key {key!r}; did you mean {close[0]} in [{tables[close[0]]}]?")
        if table not in _TABLES:
            return self.error(f"unknown key {key!r}; every key belongs to one of {', '.join(_TABLES)}")
        known = ", ".join(name for owner, name in keys if owner == table)
        return self.error(f"unknown key {key!r}; [{table}] has {known}")
