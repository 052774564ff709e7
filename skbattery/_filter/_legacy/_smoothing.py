"""The Rauch-Tung-Striebel smoother: a pass back over what the filter believed.

A first pass keeps the filter's memory at the start of each block. Each block is then
run again and smoothed, from the last to the first, so no row's covariance is kept.
"""

from typing import NamedTuple, Self

import numpy as np
from sklearn.utils import gen_batches

from ..._circuit import soc_bounds
from ..._contract import Floats
from ..._utils.jit import inline, jit_in_place, specialize
from .._state import Readings
from ._model import ESTIMATE, FADE, FIRST_LAG, OFFSET, SOC, Memory, Model, Workspace
from ._run import fill_estimates, measure, move_on

_BLOCK_ROWS = 128  # their covariances stay in the cache


class _Trail(NamedTuple):
    """For each reading of a block, the step that led to it."""

    before: Floats  # x, as corrected by the previous reading
    before_P: Floats
    prior: Floats  # x, moved on to this reading
    prior_P: Floats
    decay: Floats  # F, in the parts that the manual names
    coupling: Floats
    soc_change: Floats

    @classmethod
    def blank(cls, size: int) -> Self:
        before, prior, decay, coupling = np.zeros((4, _BLOCK_ROWS, size))
        before_P, prior_P = np.zeros((2, _BLOCK_ROWS, size, size))
        return cls(
            before, before_P, prior, prior_P, decay, coupling, np.zeros(_BLOCK_ROWS)
        )


def smooth(model: Model, readings: Readings) -> Floats:
    """Return each reading's SOC, given all the readings of its run."""
    memory = Memory.blank(model.n_branches)
    work, trail = Workspace.blank(len(memory.x)), _Trail.blank(len(memory.x))
    estimates, soc = np.empty(_BLOCK_ROWS, ESTIMATE), np.empty(len(readings))
    fill = specialize(fill_estimates, model, memory, work, readings, estimates)
    record = specialize(_record, model, memory, work, readings, trail)
    walk_back = specialize(_walk_back, trail, memory.x, work.H, soc)
    blocks = []
    for rows in gen_batches(len(readings), _BLOCK_ROWS):
        blocks.append((rows, Memory(*(part.copy() for part in memory))))
        fill(model, memory, work, readings[rows], estimates)
    for rows, start in reversed(blocks):
        record(model, start, work, readings[rows], trail)
        walk_back(trail, memory.x, work.H, soc[rows])
    return soc.clip(*soc_bounds(model.bounds))


@jit_in_place
def _walk_back(trail: _Trail, x: Floats, scratch: Floats, soc: Floats) -> None:
    for row in range(len(soc) - 1, -1, -1):
        soc[row] = x[SOC]
        _step_back(trail, row, x, scratch)


@jit_in_place
def _record(
    model: Model, memory: Memory, work: Workspace, readings: Readings, trail: _Trail
) -> None:
    history = memory.history[0]
    for row in range(len(readings)):
        _copy(memory, trail.before[row], trail.before_P[row])
        step, spike = move_on(model, memory, work, readings[row])
        _copy(memory, trail.prior[row], trail.prior_P[row])
        age, was_lost = history.age, history.lost
        trail.soc_change[row] = memory.x[SOC] - trail.before[row, SOC]
        for i in range(len(memory.x)):
            trail.decay[row, i] = work.decay[i]
            trail.coupling[row, i] = work.coupling[i]
        is_new = age == 0 and readings[row].step != 0
        if was_lost and not is_new:  # with no voltage yet, the SOC is only a guess
            trail.before_P[row, SOC, SOC] += 1.0
            trail.prior_P[row, SOC, SOC] += 1.0
        measure(model, memory, work, readings[row], step, spike)
        if is_new:
            _link_restart(model, memory, trail, row, np.isnan(readings[row].step))
        elif history.age < age:  # the alarm
            _link_alarm(trail, row, age < model.settings[0].probation_seconds)
        elif was_lost and not history.lost:  # the search has replaced the prior
            _link_alarm(trail, row, True)


@inline
def _copy(memory: Memory, x: Floats, P: Floats) -> None:
    for i in range(len(x)):
        x[i] = memory.x[i]
        for j in range(len(x)):
            P[i, j] = memory.P[i, j]


@inline
def _cut(trail: _Trail, row: int) -> None:
    """Let nothing pass back from a row."""
    trail.soc_change[row] = 0.0
    for i in range(trail.decay.shape[1]):
        trail.decay[row, i] = trail.coupling[row, i] = 0.0


@inline
def _link_restart(
    model: Model, memory: Memory, trail: _Trail, row: int, opens: bool
) -> None:
    """Across a gap, pass back what persists, and the SOC as far as the cell slept."""
    _cut(trail, row)
    if opens:
        return
    before_P, prior_P = trail.before_P[row], trail.prior_P[row]
    for i in range(FIRST_LAG):
        trail.decay[row, i] = model.processes[i].persists
    if trail.prior[row, SOC] == trail.before[row, SOC]:
        trail.decay[row, SOC] = 1.0
        for i in range(SOC + 1, FIRST_LAG):
            prior_P[SOC, i] = prior_P[i, SOC] = trail.decay[row, i] * before_P[SOC, i]
        # The search has weighed a rest against a hidden load.
        jump = memory.x[SOC] - trail.before[row, SOC]
        prior_P[SOC, SOC] = (
            max(prior_P[SOC, SOC], memory.P[SOC, SOC]) + (10 * jump) ** 2
        )


@inline
def _link_alarm(trail: _Trail, row: int, counts_back: bool) -> None:
    """Count back into a start that was given up. A later alarm is a jump in the log."""
    _cut(trail, row)
    if counts_back:
        trail.decay[row, SOC] = 1.0
        for i in range(SOC + 1, trail.decay.shape[1]):
            trail.prior_P[row, SOC, i] = trail.prior_P[row, i, SOC] = 0.0


@inline
def _step_back(trail: _Trail, row: int, x: Floats, pull: Floats) -> None:
    """Apply x = before + before_P F' inverse(prior_P) (x - prior)."""
    for i in range(len(x)):
        pull[i] = x[i] - trail.prior[row, i]
    _solve(trail.prior_P[row], pull)
    offset, fade = 0.0, trail.soc_change[row] * pull[SOC]
    for i in range(len(x)):
        offset += trail.coupling[row, i] * pull[i]
        pull[i] *= trail.decay[row, i]
    pull[OFFSET] += offset
    pull[FADE] += fade
    for i in range(len(x)):
        total = trail.before[row, i]
        for j in range(len(x)):
            total += trail.before_P[row, i, j] * pull[j]
        x[i] = total


@inline
def _solve(P: Floats, b: Floats) -> None:
    """Overwrite b with inverse(P) b, and spoil P. A state that is certain gets zero."""
    size = len(b)
    for k in range(size):
        reciprocal = 1 / P[k, k] if P[k, k] > 1e-20 else 0.0
        for i in range(k + 1, size):
            factor = P[i, k] * reciprocal
            b[i] -= factor * b[k]
            for j in range(size):  # a whole row is vectorised, and so beats half of one
                P[i, j] -= factor * P[k, j]
        P[k, k] = reciprocal
    for k in range(size - 1, -1, -1):
        b[k] *= P[k, k]
        for i in range(k):
            b[i] -= P[i, k] * b[k]
