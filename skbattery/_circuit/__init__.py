"""The cell's physical model: its charge, its tables and its equivalent circuit."""

from ._alignment import Count, align
from ._charge import (
    ChargeModel,
    check_capacity,
    check_sample_period,
    check_thinning,
    find_capacity_fault,
    fit_charge_model,
    implied_capacity,
    measure_fade,
    soc_increments,
)
from ._estimator import (
    EquivalentCircuit,
    as_circuit,
    check_given_values,
    fit_to_log,
    is_ready,
)
from ._loads import find_slow_runs, loaded_hours, measure_steadiness, working_rates
from ._lookup import (
    CHARGE_TRANSFER,
    FIRST_BRANCH,
    HYSTERESIS,
    OCV,
    OHMIC,
    Knots,
    interpolate,
    invert,
    invert_rows,
    locate,
    locate_soc,
    locate_temperature,
    look_up,
    soc_bounds,
    temperature_bounds,
    temperature_of,
)
from ._model import Circuit, Evidence, fit_circuit_tables
from ._ocv import check_curve, learn_ocv, tabulate_ocv
from ._tables import fit_error_tables, fit_tables, hat_weights
