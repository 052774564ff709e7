"""A battery's health, measured from an ordinary log with no labels and no model."""

from ._assess import assess
from ._batteries import find_spans as find_spans  # for the command
from ._batteries import follow_on as follow_on

__all__ = ["assess"]
