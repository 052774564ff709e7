"""The mean current since the load last changed, and how well that is known.

A change is found by cumulative sums: Page 1954, doi:10.1093/biomet/41.1-2.100. Their
limit is learned from the load's own swings, so it suits a steady load and a fridge.
"""

import numpy as np

from .._utils.jit import inline, shared
from ._model import ABOVE, BEFORE, BELOW, NOW, GaugeMemory, Model, Spell


@shared
def follow_mean(model: Model, memory: GaugeMemory, step: float, current: float) -> bool:
    """Take a step of the current, and say whether the load has changed."""
    c, history, now = model.settings[0], memory.history[0], memory.spells[NOW]
    mean, rest = history.load if now.seconds > 0 else current, c.rest_rate * c.capacity
    limit = c.change_swings * now.swing + c.change_time * (abs(mean) + rest)
    limit = min(limit, c.largest_swing * 3600 * c.capacity)
    now.seconds, now.charge = now.seconds + step, now.charge + current * step
    has_changed = False
    for side in range(BELOW, ABOVE + 1):
        spell = memory.spells[side]
        beyond = (2 * side - 1) * (current - mean) - c.slack * (abs(mean) + rest)
        spell.seconds += step
        spell.charge += current * step
        spell.excess += beyond * step
        spell.swing = max(spell.swing, spell.excess)
        if spell.excess > limit:
            _change(model, memory, spell)
            has_changed = True
        elif spell.excess <= 0:  # it came back, so it was a swing of this load
            now.swing = max(now.swing, spell.swing)
            clear(spell)
    history.load = now.charge / now.seconds if now.seconds > 0 else current
    is_clear = abs(history.load) > rest + now.swing / max(now.seconds, 1.0)
    history.way = np.sign(history.load) * is_clear
    return has_changed


@inline
def _change(model: Model, memory: GaugeMemory, spell: Spell) -> None:
    """Start a new load at a spell, or go on with the one before if that is back."""
    c, now, before = model.settings[0], memory.spells[NOW], memory.spells[BEFORE]
    seconds, charge = max(now.seconds - spell.seconds, 1e-3), now.charge - spell.charge
    old, new = charge / seconds, spell.charge / spell.seconds
    older = before.charge / before.seconds  # NaN if there is none
    swing = abs(old - older) * seconds * before.seconds / (seconds + before.seconds)
    is_back = abs(new - older) < abs(new - old) and seconds < c.longest_lull
    if is_back and swing < c.largest_swing * 3600 * c.capacity:
        now.seconds += before.seconds
        now.charge += before.charge
        now.swing = max(now.swing, before.swing, swing)
        clear(before)
    else:
        before.seconds, before.charge, before.swing = seconds, charge, now.swing
        now.seconds, now.charge = spell.seconds, spell.charge
        now.swing *= min(new / old, 1.0) if new * old > 0 else 0.0
    clear(memory.spells[BELOW])
    clear(memory.spells[ABOVE])


@inline
def clear(spell: Spell) -> None:
    """Make a spell empty."""
    spell.seconds = spell.charge = spell.excess = spell.swing = 0.0


@shared
def mean_std(model: Model, memory: GaugeMemory, ahead: float) -> float:
    """Return the mean's relative error over some seconds; infinite ones for a cycle."""
    c, mean, now = model.settings[0], memory.history[0].load, memory.spells[NOW]
    swing, variance, brief = now.swing, c.mean_std**2, c.change_time * abs(mean)
    for side in range(BELOW, ABOVE + 1):
        spell = memory.spells[side]
        swing = max(swing, spell.swing)
        if spell.excess > now.swing:  # it may be the start of a change
            odds = min((spell.excess - now.swing) / (now.swing + brief), 1.0)
            variance += (odds * (spell.charge / spell.seconds / mean - 1)) ** 2
    time = (swing + brief) / abs(mean)
    share = time / (now.seconds + c.change_time) + time / (ahead + time)
    return np.sqrt(variance + (c.swing_variance + share) * share * (ahead < np.inf))
