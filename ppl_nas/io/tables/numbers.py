"""Cells to numbers, under one decimal mark for the whole table."""

from collections.abc import Callable, Iterator
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ppl_nas.io.tables.grid import CellError, Cells, Mask, mask_of, refuse_any, shown

_MISSING = pa.array(["", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>", "nat"])
_SPACES = "[ '\u00a0\u2009\u202f\u2019]"
_EXPONENT = r"([eE][-+]?\d+)?"
_PLAIN = rf"^[-+]?(\d+\.?\d*|\.\d+){_EXPONENT}$"
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_NAMES = {".": "point", ",": "comma"}


def _pattern(mark: str) -> str:
    """A number with this decimal mark, and perhaps with its thousands set apart."""
    other = "," if mark == "." else "."
    whole = rf"(\d+|[1-9]\d{{0,2}}(([{other}]\d{{3}})+|({_SPACES}\d{{3}})+))"
    return rf"^[-+]?({whole}([{mark}]\d*)?|[{mark}]\d+){_EXPONENT}$"


def _matches(text: pa.Array, pattern: str) -> Mask:
    return mask_of(pc.match_substring_regex(text, pattern))


def _holds(text: pa.Array, characters: bytes) -> bool:
    """Whether one of the characters may occur in any cell: far quicker than asking each cell."""
    buffer = text.buffers()[2]
    data = b"" if buffer is None else buffer.to_pybytes()
    return any(character in data for character in characters)


def trimmed(cells: Cells) -> pa.Array:
    """Trimmed text, with null for an empty cell and for words such as ``NA``."""
    text = pc.utf8_trim_whitespace(cells.values)
    return pc.if_else(pc.is_in(pc.ascii_lower(text), _MISSING), None, text)


def _signed(cells: Cells) -> pa.Array:
    text = trimmed(cells)
    return pc.replace_substring(text, "\u2212", "-") if _holds(text, b"\xe2") else text


class DecimalMark:
    """Decided once, by the first cell that can be read in only one way, however far down it is."""

    def __init__(
        self, given: str | None, usual_point: bool, columns: Callable[[], Iterator[Cells]]
    ) -> None:
        self._mark = given
        self._usual_point = usual_point
        self._columns = columns
        self._searched = given is not None
        self.reason = "--decimal says so"

    def get(self) -> str | None:
        if not self._searched:
            self._searched = True
            self._mark = self._search()
        return self._mark

    def _search(self) -> str | None:
        commas = False
        for cells in self._columns():
            if not cells.is_text or not _holds(cells.values, b".,"):
                continue
            text = _signed(cells if cells.stored is None else cells.select(~cells.stored))
            # The top of the column nearly always settles it.
            for part in (text[:64], text[64:]):
                point, comma = _matches(part, _pattern(".")), _matches(part, _pattern(","))
                if (point != comma).any():
                    row = int((point != comma).argmax())
                    self.reason = f"it also has {shown(part[row])}"
                    return "." if point[row] else ","
                commas |= bool((point & mask_of(pc.match_substring(part, ","))).any())
        self.reason = "that is usual"
        return "." if self._usual_point and not commas else None


def plain_numbers(cells: Cells, decimal: DecimalMark) -> tuple[pa.Array, Mask]:
    """Text cells respelt as Python would read them, and which of them are not numbers."""
    original = text = _signed(cells)
    written = np.ones(len(text), dtype=bool) if cells.stored is None else ~cells.stored
    mark = decimal.get() if written.any() and _holds(text, b".,") else "."
    if mark is None:
        either = _matches(text, _EITHER) & written
        cause = "could have a decimal mark or a thousands separator"
        refuse_any(either, cells, f"{cause}; settle it with --decimal point or --decimal comma")
        mark = "."
    valid = _matches(text, _pattern(mark))
    if _holds(text, b" '\xc2\xe2"):
        text = pc.replace_substring_regex(text, _SPACES, "")
    for old, new in {".": [(",", "")], ",": [(".", ""), (",", ".")]}[mark]:
        if _holds(text, old.encode()):
            text = pc.replace_substring(text, old, new)
    if not written.all():
        text = pc.if_else(written, text, original)
        valid = np.where(written, valid, _matches(original, _PLAIN))
    return text, ~valid & mask_of(original.is_valid())


def _checked(cells: Cells, decimal: DecimalMark) -> pa.Array:
    text, bad = plain_numbers(cells, decimal)
    if bad.any():
        value = pc.utf8_trim_whitespace(cells.values.filter(bad)[:1])
        cause = "is not a number"
        if _matches(value, r"(?i)^[-+]?inf(inity)?$")[0]:
            cause = "is not a finite number"
        elif _matches(value, _pattern("."))[0] or _matches(value, _pattern(","))[0]:
            mark = _NAMES[decimal.get() or "."]
            cause += f" in a table with a decimal {mark} ({decimal.reason}); see --decimal"
        refuse_any(bad, cells, cause)
    return text


def _quick_floats(cells: Cells, decimal: DecimalMark) -> pa.Array | None:
    """The numbers, if Arrow can read every cell as it stands."""
    text = cells.values
    if not pc.min(pc.binary_length(text)).as_py():
        text = pc.if_else(pc.equal(text, ""), None, text)
    point, comma = _holds(text, b"."), _holds(text, b",")
    if (point and comma) or ((point or comma) and decimal.get() != ("." if point else ",")):
        return None
    try:
        return (pc.replace_substring(text, ",", ".") if comma else text).cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def to_floats(cells: Cells, decimal: DecimalMark) -> NDArray[np.float64]:
    """Finite numbers, with NaN where a cell is missing."""
    values = cells.values
    if cells.is_text:
        values = _quick_floats(cells, decimal)
        if values is None:
            values = _checked(cells, decimal).cast(pa.float64())
    elif not (pa.types.is_integer(values.type) or pa.types.is_floating(values.type)):
        refuse_any(mask_of(values.is_valid()), cells, "is not a number")
        return np.full(len(values), np.nan)
    floats: NDArray[np.float64] = values.cast(pa.float64(), safe=False).to_numpy(False)
    refuse_any(np.isinf(floats), cells, "is not a finite number")
    return floats


def to_integers(cells: Cells, decimal: DecimalMark) -> pa.Array:
    """Whole numbers, exact to 64 bits."""
    # Arrow would read 0x10 as sixteen.
    if pa.types.is_integer(cells.values.type) or (
        cells.is_text and not _holds(cells.values, b"xX")
    ):
        try:
            return cells.values.cast(pa.int64())
        except pa.ArrowInvalid:
            pass
    floats = to_floats(cells, decimal)
    missing = np.isnan(floats)
    refuse_any((floats != np.floor(floats)) & ~missing, cells, "is not a whole number")
    large = np.abs(floats) >= 2.0**53
    integers = np.where(missing | large, 0, floats).astype(np.int64)
    if large.any():
        exact = _checked(cells, decimal) if cells.is_text else cells.values
        for row in np.flatnonzero(large).tolist():
            value = Decimal(exact[row].as_py())
            if not -(2**63) <= value < 2**63 or value != int(value):
                raise CellError(row, f"{shown(cells.values[row])} is not a whole number of 64 bits")
            integers[row] = int(value)
    return pa.array(integers, mask=missing)


def narrowest_kind(cells: Cells, decimal: DecimalMark) -> str:
    """The first of integer, number and text that holds every cell."""
    if not cells.is_text:
        kind = cells.values.type
        if pa.types.is_floating(kind):
            return "number"
        return {True: "integer"}.get(
            pa.types.is_integer(kind), "time" if pa.types.is_timestamp(kind) else "text"
        )
    values = _quick_floats(cells, decimal)
    if values is None:
        text = _signed(cells)
        if not (_matches(text, _pattern(".")) | _matches(text, _pattern(",")))[
            mask_of(text.is_valid())
        ].all():
            return "text"
        text, bad = plain_numbers(cells, decimal)
        if bad.any():
            return "text"
        values = text.cast(pa.float64())
    floats = values.to_numpy(zero_copy_only=False)
    if np.isinf(floats).any():
        return "text"
    return "integer" if ((floats == np.floor(floats)) & (abs(floats) < 2.0**63)).all() else "number"
