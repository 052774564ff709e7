"""The numbers that tune the filter, each with its unit and its reason.

Currents are C-rates and voltages are shares of the battery's usual voltage, so one set
serves any battery. They were chosen together, on held-out training runs. ``fit``
copies them into the model, which then keeps its own.
"""


class Constants:
    """Standard deviations end in ``_std``. Wear is one per √(capacity passed)."""

    # What is known at a run's start.
    offset_std: float = 0.001  # C; a shunt's zero. A parameter of the estimators
    fade_std: float = 0.01  # relative; cells of one make differ by this much
    growth_std: float = 0.05  # relative; so do their resistances, and their contacts
    known_std: float = 0.005  # of an SOC that is full, or that the user gives
    rest_odds: float = 30.0  # that it rests, per C of usual current; banks seldom do
    rest_std: float = 0.005  # C; a resting battery's own drain, and the sensor's noise
    gap_time: float = 3600.0  # s; a longer gap may hide a whole charge or discharge

    # What changes as charge passes.
    count_wear: float = 0.005  # SOC; gain errors and losses
    fade_wear: float = 0.003  # relative; a tenth of the capacity in 500 cycles
    growth_wear: float = 0.012  # relative; resistance ages faster than capacity
    bend_wear: float = 0.13  # SOC, per unit of growth; only an old cell's curve moves

    # The voltage. Its error lasts, so many readings are worth little more than one.
    voltage_trust: float = 1.0  # divides the measured error. A parameter too
    error_span: float = 0.02  # the SOC over which the circuit's error changes
    error_time: float = 30000.0  # s; or it relaxes overnight
    lasting_share: float = 0.6  # of that error, which outlives a window
    drop_std: float = 0.08  # of the resistive drop; a cell is warmer than its sensor
    drop_span: float = 0.4  # the SOC over which that changes; also the misfit's memory
    least_error: float = 1e-4  # of the voltage; a converter's own
    shift_std: float = 0.003  # SOC; a steep part of the curve is never quite in place
    charger_error: float = 0.005  # of the voltage, while the charger sets it
    extrapolation: float = 0.1  # of the voltage, per unit of SOC beyond the training's
    overload_std: float = 0.75  # of the drop, at twice the training's load
    load_time: float = 100.0  # s over which that load is averaged; a cell warms slowly
    tail_freedom: float = 5.0  # of Student's t; a circuit's worst errors are far out
    far_sigmas: float = 5.0  # of the SOC; how far off a knee may explain an outlier

    # The bank moves once for each window of readings, which ends after either of these.
    window_seconds: float = 900.0  # s; a resting voltage changes little in this time
    window_charge: float = 0.008  # of the capacity; the curve is straight over it

    # The hypotheses: the odds on each at a start and in a month, and how far it goes.
    offset_odds: float = 0.05
    offset_jump: float = 0.06  # C; a Hall sensor's zero
    capacity_odds: float = 0.05
    capacity_jump: float = 0.1  # relative; an old cell, or a sensor's gain error
    pack_jump: float = 0.4  # the same within a run, where a pack is added or drops out
    circuit_odds: float = 0.1
    growth_jump: float = 0.4  # relative; an old cell, or a cable
    bend_jump: float = 0.003  # of the voltage; an old cell's curve, or a sensor's gain
    lost_odds: float = 0.0001  # a bad first voltage, or charge that missed the sensor
    evidence_share: float = 0.15  # of a window's log likelihood; windows share errors

    # Screening.
    largest_jump: float = 0.05  # of the voltage; a lone reading beyond it is a spike
    stuck_steps: float = 3.0  # of its resolution, which a live voltage would have moved

    # A regressor's estimate, in HybridSOC.
    learned_scale: float = 1.5  # of its held-out error, which is too optimistic
    learned_time: float = 3600.0  # s; its error outlasts its longest mean
    learned_overload: float = 0.5  # SOC, its error at twice the training's load
    learned_growth: float = 0.1  # SOC, its error at twice the resistance
    learned_fade: float = 0.02  # relative; a cell that has faded more misleads it


def default_constants() -> dict[str, float]:
    """Return the constants by name."""
    return {name: getattr(Constants, name) for name in Constants.__annotations__}
