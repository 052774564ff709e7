"""A table as it stands in a file, and the numbers in its cells, however spelled."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .._names import Unit, parse_unit
from ..exceptions import DataError

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

MAX_COLUMNS = 5_000
MAX_SHEET_CELLS = 100_000_000

NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:MARK\d{3})+"
_NO_NUMBER = (
    r"(?i:[^\pL\pN]+|#.*|n\.?[ad]\.?|n/a|nan|null|none|err\w*(:\d+)?|[-+]?inf\w*|ovf|"
    r"unavailable|unknown|missing|invalid|x+)"
)
_PLAIN = {mark: re.compile(NUMBER.replace(r"\.", f"[{mark}]")) for mark in ".,"}
NUMBER_AND_UNIT = r"^(?P<number>.*\d)\s*(?P<unit>[^\d\s.,][^\d]*)$"
_BLANKS = "[\\s'’\u00a0\u202f\u2009]"


@dataclass
class Table:
    """Cells under their labels.

    Attributes
    ----------
    cells : DataFrame
        Columns are numbered from 0, since labels may repeat. The index is the line
        or row number that an editor shows.
    labels, units : list of str
        The header, and the row of units under it. Either may have empty cells.
    decimal : {".", ","}
        The file's decimal mark.
    typed : bool
        Whether the format stores types, so that text was meant as text.
    ragged, short, overlong : pandas.Index
        Lines with another number of fields; those that lack some, or fill more.
    """

    cells: pd.DataFrame
    labels: list[str]
    units: list[str] = field(default_factory=list)
    decimal: str = "."
    typed: bool = False
    ragged: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))
    short: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))
    overlong: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))

    def __post_init__(self) -> None:
        width = self.cells.shape[1]
        check_width(width)
        self.labels = (self.labels + [""] * width)[:width]
        self.units = (self.units + [""] * width)[:width]

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "Table":
        """Wrap a DataFrame that a binary format gave."""
        labels = [str(label) for label in frame.columns]
        frame.columns = pd.RangeIndex(frame.shape[1])
        frame.index = pd.RangeIndex(1, len(frame) + 1)
        return cls(frame, labels, typed=True)

    def title(self, position: int) -> str:
        """Return a column's label, or its position if it has none."""
        return self.labels[position] or str(position)


def check_width(n_columns: int) -> None:
    """Refuse a table with more columns than the limit."""
    if n_columns > MAX_COLUMNS:
        raise DataError(
            f"the table has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Export one reading to a row, with only the columns that you need."
        )


def as_text(column: pd.Series) -> pa.Array:
    """Return the trimmed text of each cell; an empty cell is null."""
    text = pa.array(column.astype("string[pyarrow]")).cast(pa.large_string())
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    text = pc.utf8_trim(text, " \t\u00a0'\"")
    return pc.if_else(pc.equal(text, ""), None, text)


def matches(text: pa.Array, pattern: str) -> Mask:
    """Say which cells match a pattern as a whole."""
    found = pc.match_substring_regex(text, f"^(?:{pattern})$").fill_null(False)
    return found.to_numpy(zero_copy_only=False)


def to_floats(text: pa.Array) -> Floats:
    """Convert plainly written numbers; anything else is NaN."""
    numbers = pc.if_else(matches(text, NUMBER), pc.utf8_ltrim(text, "+"), None)
    return np.array(numbers.cast(pa.float64()), dtype=np.float64)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Say which mark the cells prove to be the decimal one; ``1,234`` proves none."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        found = re.fullmatch(r"[-+]?[\d.,' \u00a0]*([.,])\d+(?:[eE][-+]?\d+)?", cell)
        if found and cell.count(found[1]) == 1:
            grouped = _GROUPED.replace("MARK", re.escape(found[1]))
            votes[found[1]] += not re.fullmatch(grouped, cell)
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def to_numbers(column: pd.Series, decimal: str = ".") -> Floats:
    """Convert a column to floats; what is not a number becomes NaN.

    ``decimal`` is the file's mark, which decides where the column cannot.
    """
    if column.dtype.kind in "fiub":
        return column.to_numpy(np.float64, na_value=np.nan)
    if column.dtype != object:
        return parse_numbers(as_text(column), decimal)
    # Cells that are numbers already must not be read under the file's marks.
    is_text = np.fromiter((isinstance(x, str) for x in column), bool, len(column))
    numbers = np.empty(len(column))
    numbers[is_text] = parse_numbers(as_text(column[is_text]), decimal)
    numbers[~is_text] = pd.to_numeric(column[~is_text], errors="coerce")
    return numbers


def parse_numbers(text: pa.Array, decimal: str) -> Floats:
    """Convert text with a decimal comma, thousands marks or an accountant's minus."""
    text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-")
    text = pc.replace_substring_regex(text, r"^(?:\((\d.*)\)|(\d.*)-)$", r"-\1\2")
    text = pc.replace_substring_regex(text, rf"{_BLANKS}(\d{{3}})", r"\1")
    step = max(1, len(text) // 200)
    decimal = decimal_mark(filter(None, text[::step].to_pylist())) or decimal
    other = "," if decimal == "." else "."
    grouped = _GROUPED.replace("MARK", f"[{other}]") + rf"(?:[{decimal}]\d*)?"
    text = pc.if_else(
        matches(text, grouped), pc.replace_substring(text, other, ""), text
    )
    return to_floats(pc.replace_substring(text, ",", "."))


def to_number(cell: str | float, decimal: str) -> float | None:
    """Do as :func:`parse_numbers` for one cell. A gap is NaN, and other text None."""
    if not isinstance(cell, str):
        return cell
    if _PLAIN[decimal].fullmatch(cell):
        return float(cell.replace(",", "."))
    return _parse_number(cell, decimal)


@lru_cache(maxsize=256)
def _parse_number(cell: str, decimal: str) -> float | None:
    text = as_text(pd.Series([cell]))
    if text.null_count or matches(text, _NO_NUMBER)[0]:
        return np.nan
    return (
        None if np.isnan(number := parse_numbers(text, decimal)[0]) else float(number)
    )


def unit_of(spelling: object, quantity: str | None) -> Unit | None:
    """Return the unit that a cell spells, if it is one of this quantity."""
    unit = parse_unit(str(spelling))
    return unit if unit and unit.quantity == quantity else None


def tidy(column: pd.Series, decimal: str) -> pd.Series:
    """Give a column of text and numbers the type that it has in a clean file."""
    if not pd.api.types.is_string_dtype(column.dtype):
        return column
    for sample in (column.iloc[:20], column):  # most text shows itself at once
        numbers, text = to_numbers(sample, decimal), as_text(sample)
        if np.isnan(numbers).sum() > text.null_count:
            if column.dtype != object:
                return column.str.strip()
            return as_text(column).to_pandas().set_axis(column.index)
    return pd.Series(whole_if_possible(numbers), column.index)


def find_gaps(column: pd.Series, decimal: str) -> tuple[Floats, Mask] | None:
    """Read a column of text as numbers, if its words all stand for a missing one."""
    sample = column.iloc[:: max(1, len(column) // 200)]
    if not np.isfinite(to_numbers(sample, decimal)).any():
        return None
    numbers, text = to_numbers(column, decimal), as_text(column)
    is_word = np.isnan(numbers) & text.is_valid().to_numpy(zero_copy_only=False)
    return (numbers, is_word) if matches(text, _NO_NUMBER)[is_word].all() else None


def typical(values: Floats) -> float:
    """Return the median size of the readings that are not 0, from a sample."""
    sample = np.abs(values[:: max(1, len(values) // 1000)])
    sample = sample[sample > 0]
    return float(np.median(sample)) if len(sample) else 0.0


def whole_if_possible(numbers: Floats) -> NDArray[np.float64 | np.int64]:
    """Return integers if nothing is lost by it."""
    with np.errstate(invalid="ignore"):
        whole = numbers.astype(np.int64)
    return whole if np.array_equal(whole, numbers) else numbers
