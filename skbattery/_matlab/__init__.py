"""MATLAB files, for the reader and for the public data sets."""

from ._load import load_variables
from ._nasa import nasa_operations, nasa_tables

__all__ = ["load_variables", "nasa_operations", "nasa_tables"]
