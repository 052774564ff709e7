"""What a column's label and its codes mean, for the reader and the estimators alike."""

from ._codes import find_codes, is_constant_code, is_load, without_wide_codes
from ._labels import (
    CHANNEL,
    CLOCKS,
    CURRENTS,
    NAMES,
    QUANTITIES,
    Meaning,
    fold,
    is_ours,
    meanings,
    name_channels,
    stated_unit,
    vendor,
)
from ._tables import Match, conform, find_dialect, recognise, recognise_labels
from ._units import SPELLINGS, Unit, parse_unit, symbols
from ._words import LISTED, PLAIN, UNSURE, VOCABULARY

__all__ = [
    "CHANNEL",
    "CLOCKS",
    "CURRENTS",
    "LISTED",
    "NAMES",
    "PLAIN",
    "QUANTITIES",
    "SPELLINGS",
    "UNSURE",
    "VOCABULARY",
    "Match",
    "Meaning",
    "Unit",
    "conform",
    "find_codes",
    "find_dialect",
    "fold",
    "is_constant_code",
    "is_load",
    "is_ours",
    "meanings",
    "name_channels",
    "parse_unit",
    "recognise",
    "recognise_labels",
    "stated_unit",
    "symbols",
    "vendor",
    "without_wide_codes",
]
