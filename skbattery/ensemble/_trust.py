"""Choose how far the filter trusts the regressor, by running it on held-out runs."""

from collections.abc import Callable
from functools import cache

import numpy as np

from .._contract import Floats
from .._filter import FEW_RUNS, HeldOut, Readings, run_filter
from ._learned import LearnedMeasurement

# Factors on the regressor's held-out error, from the most trust to none: on its error
# with a full history, and on what a cold start adds to that.
_FACTORS = [(0.25, 0.25), (0.5, 0.5), (0.8, 0.5), (2, 1), (4, 1), (4, 4), (1e3, 1e3)]
_USUAL, _NONE = _FACTORS.index((0.8, 0.5)), len(_FACTORS) - 1
_KINDS = "as logged", "cold starts", "offset"
_USABLE = 0.03  # RMS, in SOC
# Errors that differ by less than this share, or this much SOC, are alike.
_ALIKE, _NEGLIGIBLE = 0.1, 0.002

# Writes into some readings the estimates of a fold's regressor.
Fill = Callable[[LearnedMeasurement, int, Readings], None]


def choose_trust(
    learned: LearnedMeasurement, fill: Fill, held_out: HeldOut
) -> LearnedMeasurement:
    """Scale the regressor's error tables to what serves the filter best.

    Held-out runs are more like the training's than any later run will be. So trust
    rises only for a clear gain that every kind of trial shares. It falls for any gain
    overall, and until no kind is clearly worse than with the filter alone.
    """
    has_many = held_out.log.n_runs > FEW_RUNS
    if not has_many:  # a temperature then stands for one run, and its kind of load
        learned = learned.at_worst_temperature()
    spreads = []
    for trial in held_out.trials(*_KINDS):
        fill(learned.scaled(1, 0), trial.fold, trial.readings)
        settled = trial.readings["learned_std"].copy()
        fill(learned, trial.fold, trial.readings)
        spreads.append((trial, settled, trial.readings["learned_std"] - settled))

    @cache
    def errors(step: int) -> Floats:
        """Return the RMSE in each kind of trial."""
        squares: dict[str, list[Floats]] = {}
        for trial, *parts in spreads:
            trial.readings["learned_std"] = np.dot(_FACTORS[step], parts)
            error = run_filter(trial.model, trial.readings)["soc"] - trial.soc
            squares.setdefault(trial.kind, []).append(error[trial.scored] ** 2)
        return np.sqrt([np.concatenate(kind).mean() for kind in squares.values()])

    def overall(step: int) -> float:
        return float(np.sqrt(np.mean(errors(step) ** 2)))

    def is_clear_gain(step: int, other: int) -> bool:
        gain = overall(other) - overall(step)
        return gain > _NEGLIGIBLE and all(errors(step) < errors(other))

    def does_harm(step: int) -> bool:
        alone = errors(_NONE)
        return any(errors(step) > alone + np.maximum(_ALIKE * alone, _NEGLIGIBLE))

    # Steady loads cannot show what a regressor makes of a varied one. That is worth the
    # risk only where the filter is of little use by itself.
    if held_out.is_steady and errors(_NONE)[0] < _USABLE:
        return learned.scaled(*_FACTORS[_NONE])
    step = _USUAL
    if has_many:
        while step and is_clear_gain(step - 1, step):
            step -= 1
    else:  # take the least trust that does about as well
        enough = overall(step := _USUAL + 1) + _NEGLIGIBLE / 2
        while step < _NONE - 1 and overall(step + 1) < enough:
            step += 1
    while step < _NONE and (does_harm(step) or overall(step + 1) < overall(step)):
        step += 1
    return learned.scaled(*_FACTORS[step])
