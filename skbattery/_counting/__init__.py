"""Count the charge in a raw log, and find where the battery is full or empty.

Only ``is_full`` is causal. The rest looks ahead, so it makes labels and never inputs.
"""

from ._charger import learn_full_rule
from ._discharges import (
    discharge_within,
    find_falls,
    number_discharges,
    split_discharges,
    usual_swing,
)
from ._full import (
    FULL_RULE,
    FULL_WATCH,
    FullRule,
    is_full,
    make_full_rule,
    watch_log,
)
from ._landmarks import find_full_rows
from ._soc import CountedSOC, audit_labels, count_soc
from ._trace import Trace, counted_steps, despike, make_trace
