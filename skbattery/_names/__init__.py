"""What a column's label and its codes mean, for the reader and the estimators alike."""

from ._codes import find_codes, is_code, is_constant_code, is_load, without_wide_codes
from ._labels import (
    CHANNEL,
    CLOCKS,
    CURRENTS,
    NAMES,
    POWERS,
    QUANTITIES,
    Match,
    Meaning,
    bare_name,
    conform,
    find_dialect,
    fold,
    has_role,
    is_ours,
    meanings,
    name_channels,
    recognise,
    recognise_labels,
    stated_unit,
    unit_owner,
    vendor,
)
from ._words import (
    LISTED,
    PLAIN,
    SPELLINGS,
    UNSURE,
    VOCABULARY,
    Unit,
    parse_unit,
    symbols,
)
