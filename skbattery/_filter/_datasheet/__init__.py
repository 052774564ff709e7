"""A filter for a battery of which only the datasheet is known."""

from ._building import fit_datasheet
from ._checking import DatasheetCheck, check_log
from ._chemistry import SOCS, TIME_CONSTANTS, USUAL_CELSIUS, Datasheet
