"""Read a cycler's or a BMS's export as a log, and write the Battery Data Format."""

from skbattery.io._read import read_log

__all__ = ["read_log"]
