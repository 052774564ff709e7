"""Every number of the filter that is set by hand, with its unit and its reason.

Currents are C-rates and voltages are shares of the battery's usual voltage, so one set
serves any battery. ``fit`` copies them into the model, which then keeps its own.
"""

DAY = 86400.0  # s


class Constants:
    """The hand-set numbers. Standard deviations end in ``_std``."""

    # The count. Wear is a random walk's step, per √(capacity passed).
    offset_std: float = 0.002  # C; a shunt's zero. A constructor parameter
    offset_walk: float = 3e-4  # C/√day; it drifts with temperature
    count_wear: float = 0.005  # gain errors and losses
    fade_std: float = 0.01  # cells of one make differ by this much
    fade_wear: float = 0.004  # a fifth of the capacity may go in 1,000 cycles
    growth_std: float = 0.05  # of the resistance; contacts and cells differ
    growth_wear: float = 0.015  # resistance ages faster than capacity
    bend_wear: float = 4e-4  # of the voltage; ageing reshapes the curve's upper half

    # The circuit's error. It lasts, so many readings are worth little more than one.
    voltage_trust: float = 1.0  # divides the measured errors. A constructor parameter
    curve_share: float = 0.7  # of the error at rest, which belongs to a place in SOC
    curve_span: float = 0.2  # the SOC over which it changes
    curve_time: float = 3e5  # s; or it relaxes in a few days
    load_share: float = 0.6  # of the whole error, which passes with the load
    load_span: float = 0.03  # the SOC over which it changes
    load_time: float = 3600.0  # s; or it relaxes in an hour
    drop_std: float = 0.05  # of the resistive drop; the cell is warmer than its sensor
    drop_span: float = 0.3
    start_share: float = 1.0
    least_error: float = 3e-4  # of the voltage; a converter's own
    extrapolation: float = 0.1  # of the voltage, per unit of SOC beyond the training's
    overload_std: float = 0.5  # of the drop, at twice the training's load
    tail_freedom: float = 4.0  # of Student's t; circuits fail more often than normally
    evidence_share: float = 0.3  # of a window's log likelihood; its errors are shared
    shift: float = 0.005
    secant: float = 1.7
    load_memory: float = 100.0

    # Readings are averaged over a window, which ends after either of these.
    window_seconds: float = 600.0  # s
    window_charge: float = 0.008  # of the capacity; the curve is straight over it

    # The hypotheses: how likely each is in a day, and how far it reaches.
    mix_time: float = DAY
    offset_chance: float = 0.05
    offset_jump: float = 0.07  # C; a Hall sensor's zero
    capacity_chance: float = 0.05
    capacity_jump: float = 0.1  # relative; another cell, or a gain error
    circuit_chance: float = 0.1
    growth_jump: float = 0.4  # relative; an old cell, a cable, or a cold one
    bend_jump: float = 0.005
    circuit_factor: float = 3.0
    lost_chance: float = 0.001  # the SOC may be anything
    lost_jump: float = 0.3
    full_chance: float = 0.3  # that a run begins full; most tests and many logs do
    full_std: float = 0.005  # of an SOC that is known: full, or given by the user
    gap_time: float = 3600.0  # s; a longer gap may hide a whole charge or discharge
    gap_chance: float = 0.5
    gap_load: float = 2.0

    # Screening.
    largest_jump: float = 0.05  # of the voltage; a lone reading beyond it is a spike
    stuck_steps: float = 3.0
    least_repeat: float = 300.0

    # A regressor's estimate, in HybridSOC.
    learned_scale: float = 1.5  # of its held-out error, which is too optimistic
    learned_time: float = 1600.0  # s; its error lasts as long as its longest mean
    learned_white: float = 1.0
    learned_ageing: float = 1.0
    learned_overload: float = 0.2
    held_error: float = 0.01
    slow_jump: float = 0.4
    slow_wear: float = 0.015
    slow_time: float = 50.0
    full_corrected: float = 0.0
    charging_slope: float = 0.0
    bend_per_fade: float = 0.0
    offset_turn: float = 0.0
    wear_turn: float = 0.0
    aged_error: float = 0.0
    full_start: float = 0.0
    full_freedom: float = 100.0
    first_freedom: float = 100.0
    full_miss: float = 0.005
    gap_turn: float = 1.0
    overload_load: float = 0.2
    misfit_power: float = 0.0
    misfit_span: float = 0.1
    misfit_usual: float = 2.0
    held_soc: float = 0.0


def default_constants() -> dict[str, float]:
    """Return the constants by name."""
    return {name: getattr(Constants, name) for name in Constants.__annotations__}
