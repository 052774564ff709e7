"""Every number of the filter that is set by hand, with its unit and its reason.

Currents are C-rates and voltages are shares of the battery's usual voltage, so one set
serves any battery. ``fit`` copies them into the model, which then keeps its own. They
were chosen together, on the held-out runs of the proving ground.
"""


class Constants:
    """The hand-set numbers. Standard deviations end in ``_std``."""

    # What is known at a run's start.
    offset_std: float = 0.001  # C; a shunt's zero. A parameter of the estimators
    fade_std: float = 0.01  # relative; cells of one make differ by this much
    growth_std: float = 0.05  # relative; so do their resistances, and their contacts
    known_std: float = 0.005  # of an SOC that is full, or that the user gives
    full_chance: float = 0.5  # that an unknown SOC is full; most tests begin so

    # The count.
    count_wear: float = 0.005  # SOC per √(capacity passed); gain errors and losses
    arrival_std: float = 0.015  # SOC; chargers do not all stop at the same place
    gap_time: float = 3600.0  # s; a longer gap may hide a whole charge or discharge

    # The voltage. Its error lasts, so many readings are worth little more than one.
    voltage_trust: float = 1.0  # divides the measured error. A parameter too
    error_span: float = 0.03  # the SOC over which the circuit's error changes
    error_time: float = 30000.0  # s; or it relaxes overnight
    lasting_share: float = 0.4  # of that error, which outlives a window
    drop_std: float = 0.1  # of the resistive drop; a cell is not as warm as its sensor
    drop_span: float = 0.3  # the SOC over which that changes
    drop_time: float = 1800.0  # s; a cell's thermal time constant
    least_error: float = 1e-4  # of the voltage; a converter's own
    shift_std: float = 0.003  # SOC; a steep part of the curve is never quite in place
    extrapolation: float = 0.1  # of the voltage, per unit of SOC beyond the training's
    overload_std: float = 0.3  # of the drop, at twice the training's load
    load_time: float = 100.0  # s over which that load is averaged; a cell warms slowly
    tail_freedom: float = 3.0  # of Student's t; a circuit's worst errors are far out
    start_share: float = 0.8
    fade_wear: float = 0.004
    growth_wear: float = 0.015
    bend_wear: float = 0.0
    offset_ohms: float = 1.0
    misfit_span: float = 0.1
    bend_aged: float = 0.0
    aged_error: float = 0.0
    aged_least: float = 0.0
    aged_std: float = 0.0
    misfit_widen: float = 0.5
    misfit_params: float = 1.0
    misfit_usual: float = 1.0
    misfit_drop: float = 1.0
    one_sided: float = 3.0
    held_error: float = 0.008
    floor_std: float = 0.0
    pull_widen: float = 0.0
    pull_span: float = 0.5
    chance_frozen: float = 1.0
    share_time: float = 600.0

    # The bank moves once for each window of readings, which ends after either of these.
    window_seconds: float = 900.0  # s
    window_charge: float = 0.008  # of the capacity; the curve is straight over it

    # The hypotheses: the odds on each in a week, and how far it reaches.
    offset_odds: float = 0.03
    offset_jump: float = 0.05  # C; a Hall sensor's zero
    capacity_odds: float = 0.03
    capacity_jump: float = 0.2  # relative; an old cell, another pack, or a gain error
    circuit_odds: float = 0.1
    growth_jump: float = 0.4  # relative; an old cell, or a cable
    bend_jump: float = 0.003  # of the voltage; an old cell's curve, or a sensor's gain
    lost_odds: float = 0.002  # charge that went round the sensor
    evidence_share: float = 0.15  # of a window's log likelihood; windows share errors
    mix_time: float = 604800.0

    # Screening.
    largest_jump: float = 0.05  # of the voltage; a lone reading beyond it is a spike
    stuck_steps: float = 3.0  # of its resolution, which a live voltage would have moved

    # A regressor's estimate, in HybridSOC.
    learned_scale: float = 1.5  # of its held-out error, which is too optimistic
    learned_time: float = 1600.0  # s; its error lasts as long as its longest mean
    learned_white: float = 1.0
    learned_ageing: float = 1.0
    learned_overload: float = 0.2
    learned_growth: float = 0.0
    learned_first: float = 1.0
    learned_evidence: float = 1.0
    least_repeat: float = 300.0


def default_constants() -> dict[str, float]:
    """Return the constants by name."""
    return {name: getattr(Constants, name) for name in Constants.__annotations__}
