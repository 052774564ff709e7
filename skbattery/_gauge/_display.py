"""The SOC that is shown to a person."""

import numpy as np

from .._utils.jit import inline
from ._model import EARLY, Cell, GaugeMemory, Model


@inline
def move_display(model: Model, memory: GaugeMemory, cell: Cell, left: float) -> None:
    """Move it, with the current, towards the share of a full charge that is left."""
    c, history, forecast = model.settings[0], memory.history[0], memory.forecast[0]
    room = 0.0 if cell.is_full else max(c.full_soc - cell.shortfall - cell.soc, 0.0)
    early = max(cell.soc - memory.ends[EARLY], left - c.display_reserve * (left + room))
    left = max(min(early, left), left / 4)
    share, coulombs = left / max(left + room, 1e-6), 3600 * cell.capacity
    off, band = share - forecast.display, min(c.display_reset, share / 2)
    wait = -np.sign(off) * history.load * c.display_wait / coulombs
    band = max(band, min(wait, 0.25))  # it would rather wait than move the wrong way
    if abs(off) > band or cell.is_full:
        forecast.is_catching_up = True
    most = c.display_gain * abs(cell.current) * cell.step / coulombs
    if np.isnan(off) or (history.has_gap and forecast.is_catching_up):
        most = np.inf
    elif forecast.is_catching_up and not off * cell.current < 0 < off * history.way:
        most = max(most, c.display_step)
    elif history.has_gap or off * cell.current <= 0 or off * history.way < 0:
        most = 0.0
    if abs(off) > most:
        forecast.display += np.sign(off) * most
    else:
        forecast.display, forecast.is_catching_up = share, False
