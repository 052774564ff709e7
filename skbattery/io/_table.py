"""A file's table as it stands, before its columns have a meaning."""

from dataclasses import dataclass, field

import pandas as pd

from ._sources import check_width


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
    short, overlong : pandas.Index
        Lines with fewer or more fields than the others.
    """

    cells: pd.DataFrame
    labels: list[str]
    units: list[str] = field(default_factory=list)
    decimal: str = "."
    typed: bool = False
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
