"""Choose how far the filter trusts the regressor, by running it on held-out runs."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from .._contract import Floats
from .._filter import Readings, Trial, run_filter
from ._learned import LearnedMeasurement

# Factors on the regressor's held-out error, from the most trust to none: on its error
# with a full history, and on what a cold start adds to that.
_FACTORS = [
    (0.125, 0.125),
    (0.25, 0.25),
    (0.5, 0.5),
    (1, 1),
    (2, 1),
    (4, 1),
    (4, 4),
    (1e3, 1e3),
]
_AS_MEASURED, _NONE = _FACTORS.index((1, 1)), len(_FACTORS) - 1
# Errors that differ by less than this share, or this much SOC, are alike.
_ALIKE, _NEGLIGIBLE = 0.1, 0.002

# Writes into some readings the estimates of a fold's regressor.
Fill = Callable[[LearnedMeasurement, int, Readings], None]


def choose_trust(
    learned: LearnedMeasurement, fill: Fill, trials: Iterable[Trial], may_rise: bool
) -> LearnedMeasurement:
    """Scale the regressor's error tables to what serves the filter best.

    Held-out runs are more like the training's than any later run will be. So trust
    rises only for a clear gain in every kind of trial. It falls for any gain overall,
    and until no kind is clearly worse than with the filter alone.
    """
    spreads = []
    for trial in trials:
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

    def does_harm(step: int) -> bool:
        alone = errors(_NONE)
        return any(errors(step) > alone + np.maximum(_ALIKE * alone, _NEGLIGIBLE))

    step = _AS_MEASURED
    while may_rise and step and all(errors(step - 1) < (1 - _ALIKE) * errors(step)):
        step -= 1
    while step < _NONE and (
        does_harm(step) or sum(errors(step + 1) ** 2) < sum(errors(step) ** 2)
    ):
        step += 1
    return learned.scaled(*_FACTORS[step])
