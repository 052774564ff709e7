"""Read a cycler's or a BMS's export as a log, and write the Battery Data Format."""

from ._lines import LineReader as LineReader  # these are not public
from ._live import LiveReader as LiveReader
from ._read import read_log, read_table
from ._write import write_bdf

__all__ = ["read_log", "read_table", "write_bdf"]
