"""Say what load is to come, and walk down the SOC until its peaks reach the cut-off.

Once a peak would reach the cut-off, the discharge goes on until that peak next comes.
The peaks of a load that repeats come in turn, and those of any other at random.
"""

import numpy as np

from .._circuit import (
    CHARGE_TRANSFER,
    FIRST_BRANCH,
    HYSTERESIS,
    OCV,
    OHMIC,
    soc_bounds,
    temperature_bounds,
)
from .._utils.jit import inline, shared
from ._circuit import along, bent, drop_of, read_tables
from ._load import block_slot, find_period
from ._model import LATE, LIKELY, NOW, OPEN, GaugeMemory, Model, Question

_STRIDE = 0.005  # in SOC
_LEAST_QUIET = 1e-4  # of a load, that is taken to stay above the cut-off
_BURST_TIME = 30.0  # s; a quicker branch feels a load's bursts, and a slower its mean
_FEWEST_BLOCKS = 2  # of a new load; fewer are a burst


@shared
def predict_end(
    model: Model, memory: GaugeMemory, load: GaugeMemory, question: Question
) -> None:
    """Find the end of a discharge under ``load``, which may be ``memory`` itself."""
    c, cell, forecast = model.settings[0], memory.then[0], memory.forecast[0]
    outlook, hazards, taus = memory.outlook[0], memory.hazards, model.time_constants
    describe_load(model, memory, load, question)
    scale_peaks(model, memory, load, question.cutoff)
    for b in range(FIRST_BRANCH, FIRST_BRANCH + len(taus)):
        memory.unsettled[b] = memory.then_terms[b] + outlook.current
    for case in range(LATE + 1):
        memory.ends[case] = _floor(model, memory, case, question.cutoff)
        hazards[case] = 0.0
    forecast.load, forecast.seconds = memory.history[0].load, np.nan
    outlook.elapsed = charge = energy = seconds = 0.0
    soc, stride = cell.soc, _STRIDE * 3600 * cell.capacity
    while hazards[LATE] < 0.5 and (soc > memory.ends[LATE] or charge == 0):
        read_tables(model, cell, soc - _STRIDE / 2, memory.values)
        lagging = 0.0
        for b in range(FIRST_BRANCH, FIRST_BRANCH + len(taus)):
            lagging += memory.values[b] * memory.unsettled[b]
        voltage = max(_mean_voltage(model, memory) + lagging, question.cutoff)
        more = outlook.power_share * (outlook.level / voltage - 1)
        outlook.lasts = stride / (outlook.current * (1 + more))
        if (hazards[LIKELY] < 0.5 and soc > memory.ends[LIKELY]) or charge == 0:
            charge, seconds = charge + stride, seconds + outlook.lasts
            energy += voltage * stride
        margin = memory.values[OCV] + lagging - question.cutoff
        worst = (1 + outlook.peak_std) * drop_of(memory.values, memory.coming[OPEN])
        if margin + worst < 2 * c.voltage_std * c.level:
            for case in range(LATE + 1):
                if hazards[case] < 0.5 and soc > memory.ends[case]:
                    _add_hazard(model, memory, load, case, soc, margin)
        for b in range(len(taus)):
            memory.unsettled[FIRST_BRANCH + b] /= 1 + outlook.lasts / taus[b]
        soc, outlook.elapsed = soc - _STRIDE, outlook.elapsed + outlook.lasts
    forecast.voltage, forecast.current = energy / charge, charge / seconds


@inline
def _floor(model: Model, memory: GaugeMemory, case: int, cutoff: float) -> float:
    """Return the SOC at which the voltage collapses, whatever the circuit says."""
    c, celsius = model.settings[0], memory.then[0].temperature
    empty = max(soc_bounds(model.bounds)[0], 0.0)
    stranded = along(model.floors, celsius, *temperature_bounds(model.bounds)) - empty
    # What diffusion strands is in proportion to the current.
    lighter = min(memory.outlook[0].current / c.usual_load, 1.0)
    stranded = max(stranded, 0.0) * lighter
    std = np.hypot(c.floor_std * stranded, c.least_floor_std)
    # Training may have stopped short. The further under its cut-off, the less it tells.
    if cutoff < c.cutoff:
        stranded *= (max(c.level - c.cutoff, 0.0) / max(c.level - cutoff, 1e-6)) ** 2
    return empty + max(stranded + (LIKELY - case) * std, 0.0)


@inline
def _mean_voltage(model: Model, memory: GaugeMemory) -> float:
    """Return the settled voltage at which the load draws its charge."""
    values, taus, outlook = memory.values, model.time_constants, memory.outlook[0]
    mean, burst = outlook.current, outlook.burst
    voltage = values[OCV] - values[HYSTERESIS] - values[OHMIC] * burst
    voltage -= values[CHARGE_TRANSFER] * bent(burst, model.settings[0].exchange_current)
    for b in range(len(taus)):
        felt = mean + (burst - mean) / (1 + taus[b] / _BURST_TIME)
        voltage -= values[FIRST_BRANCH + b] * felt
    return voltage


@inline
def _add_hazard(
    model: Model,
    memory: GaugeMemory,
    load: GaugeMemory,
    case: int,
    soc: float,
    margin: float,
) -> None:
    """Add how often the cut-off is met in this stride; at a half, it is the end."""
    c, outlook, forecast = model.settings[0], memory.outlook[0], memory.forecast[0]
    sigmas, period, when = LIKELY - case, forecast.period, np.inf
    more = quiet = seconds = 0.0
    for k in range(int(outlook.n_blocks)):
        block = load.blocks[block_slot(load, k)]
        drop = drop_of(memory.values, memory.coming[k])
        above = margin + drop * (1 + sigmas * outlook.peak_std)
        above = above / c.level - sigmas * c.voltage_std
        meets = min(max(0.5 - above / (2 * c.softness), 0.0), 1.0)
        quiet, seconds = quiet + (1 - meets) * block.seconds, seconds + block.seconds
        if period > 0:
            since = outlook.elapsed + memory.ago[k, 1] / outlook.current
            turns = np.floor((since + outlook.lasts) / period)
            meets *= turns - np.floor(since / period)
            when = min(when, turns * period - memory.ago[k, 0]) if meets else when
        more += meets if block.seconds > 0 else 0.0
    if period == 0:
        passed = _STRIDE * 3600 * memory.then[0].capacity / outlook.charge
        more *= passed / max(quiet / seconds, _LEAST_QUIET)
    so_far = memory.hazards[case]
    memory.hazards[case] += more
    if so_far + more >= 0.5:
        end = soc - _STRIDE * (0.5 - so_far) / more
        memory.ends[case] = max(end, memory.ends[case])
        if case == LIKELY and period > 0:
            forecast.seconds = when


@inline
def describe_load(
    model: Model, memory: GaugeMemory, load: GaugeMemory, question: Question
) -> None:
    """Fill in the outlook, from one period of the load or else from its last change."""
    c, outlook = model.settings[0], memory.outlook[0]
    remembered = 0.0
    for k in range(int(load.history[0].n_blocks) + 1):
        remembered += load.blocks[block_slot(load, k)].seconds
    is_drawing = memory.history[0].way < 0 and not question.is_given
    span = memory.spells[NOW].seconds + 1 if is_drawing else np.inf
    period, periodic_mean = find_period(model, load, min(remembered, span))
    if question.is_given and load.history[0].n_blocks > 1:
        period = remembered
    seconds = charge = square = energy = 0.0
    for k in range(int(load.history[0].n_blocks) + 1):
        block = load.blocks[block_slot(load, k)]
        is_older = seconds + block.seconds > span
        if is_older and k <= _FEWEST_BLOCKS:  # the old peaks may yet come back
            span, is_older = np.inf, False
        is_enough = seconds >= period if period else is_older
        if is_enough and charge > 0 and not question.is_given:
            break
        memory.ago[k, 0] = seconds + block.later
        memory.ago[k, 1] = charge + block.later_charge
        seconds, charge = seconds + block.seconds, charge + block.charge
        square, energy = square + block.square, energy + block.energy
        outlook.n_blocks = k + 1
    mean, power = charge / seconds, energy / seconds
    memory.forecast[0].period, outlook.charge = period, charge
    outlook.burst = min(square / charge, 3 * np.sqrt(square / seconds))
    outlook.level = min(max(energy / charge, 0.5 * c.level), 1.5 * c.level)

    in_current = in_power = 0.0  # the blocks' relative variances
    for k in range(int(outlook.n_blocks)):
        block = load.blocks[block_slot(load, k)]
        if block.seconds > 0:
            weight = block.seconds / seconds
            in_current += (block.charge / block.seconds / mean - 1) ** 2 * weight
            in_power += (block.energy / block.seconds / power - 1) ** 2 * weight
    is_steady = min(in_current, in_power) < c.steady_spread**2 and outlook.n_blocks > 2
    # Even a load that has repeated so far may change, as those in training did.
    outlook.current, outlook.peak_std = mean, c.load_std
    outlook.power_share = c.power_share
    if question.is_given:
        outlook.power_share, outlook.peak_std = question.power_share, 0.0
    elif is_steady:
        is_clear = abs(in_current - in_power) > min(in_current, in_power)
        outlook.power_share = in_power < in_current if is_clear else c.power_share
    elif period > 0:
        outlook.current = periodic_mean
    else:
        outlook.current = -memory.history[0].load if is_drawing else mean
        outlook.peak_std = np.hypot(c.peak_std, c.load_std)


@inline
def scale_peaks(
    model: Model, memory: GaugeMemory, load: GaugeMemory, cutoff: float
) -> None:
    """Write each peak's terms as they will be at the cut-off, and the worst of each."""
    coming, taus, outlook = memory.coming, model.time_constants, memory.outlook[0]
    for term in range(coming.shape[1]):
        coming[OPEN, term] = 0.0
    for k in range(int(outlook.n_blocks)):
        block, peak = load.blocks[block_slot(load, k)], load.peaks[block_slot(load, k)]
        # A set power draws more current at a lower voltage.
        more = outlook.power_share * (block.voltage / cutoff - 1)
        coming[k, HYSTERESIS] = -1.0
        for term in range(OHMIC, FIRST_BRANCH):
            coming[k, term] = peak[term] * (1 + more)
        for b in range(len(taus)):
            unsettled = outlook.current * np.exp(-block.age / taus[b])
            settled = peak[FIRST_BRANCH + b] - unsettled
            coming[k, FIRST_BRANCH + b] = settled * (1 + more)
        for term in range(coming.shape[1] if block.seconds > 0 else 0):
            coming[OPEN, term] = min(coming[OPEN, term], coming[k, term])
