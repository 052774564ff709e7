"""Find the truth that a model predicts, where that is not the ``y`` it is given.

Such an estimator has a ``target`` method, and may sit inside any number of wrappers.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import get_scorer
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline

from ._callers import sklearn_calls
from ._contract import Floats
from .exceptions import DataError, DataWarning


def _sources(model: Any) -> Iterator[tuple[Any, list[Any]]]:
    """Yield each estimator whose answers a model passes on, and the steps before it."""
    if isinstance(model, Pipeline):
        for source, steps in _sources(model[-1]):
            yield source, [model[:-1], *steps] if len(model) > 1 else steps
    elif isinstance(model, FrozenEstimator):
        yield from _sources(model.estimator)
    elif hasattr(model, "target"):
        yield model, []
    elif hasattr(model, "best_estimator_"):  # a search
        yield from _sources(model.best_estimator_)
    elif hasattr(model, "regressor_") and hasattr(model, "transformer_"):
        yield from _sources(model.regressor_)
    # These pass their members' answers on, where a stack learns y from them.
    elif isinstance(model, MultiOutputRegressor) or (
        hasattr(model, "named_estimators_") and not hasattr(model, "final_estimator_")
    ):
        for member in model.estimators_:
            yield from _sources(member)
    else:
        yield model, []


def has_own_target(model: Any) -> bool:
    """Say whether a fitted model predicts something other than its ``y``."""
    return any(hasattr(source, "target") for source, _ in _sources(model))


def find_target(model: Any, X: Any, y: Any) -> Floats:
    """Return what a fitted model should predict for each row; NaN if it is unknown."""
    targets = []
    for source, steps in _sources(model):
        seen = X
        for step in steps if hasattr(source, "target") else ():
            seen = step.transform(seen)
        target = source.target(seen, y) if hasattr(source, "target") else y
        targets.append(np.asarray(target, dtype=float))
    if not all(np.allclose(each, targets[0], equal_nan=True) for each in targets[1:]):
        raise DataError(
            f"The members of this {type(model).__name__} predict different things, so "
            "it has no truth to be scored against. Give them one horizon or threshold."
        )
    return targets[0]


def refuse_wrong_truth(
    estimator: Any, predicts: str, is_truth: Callable[[Floats], bool]
) -> None:
    """Stop scikit-learn from scoring against a ``y`` that is not the truth.

    A search would otherwise crown the model that does nothing, with an error of 0.
    """
    scorer_type = type(get_scorer("r2"))
    for name, variables in sklearn_calls():
        if name == "TransformedTargetRegressor.predict":
            _warn_of_rescaling(variables["self"], estimator, predicts)
        if isinstance(variables.get("self"), scorer_type):
            scored, y = variables.get("estimator"), variables.get("y_true")
        elif name == "RegressorMixin.score":
            scored, y = variables["self"], variables["y"]
        else:
            continue
        is_ours = any(source is estimator for source, _ in _sources(scored))
        if is_ours and y is not None and not is_truth(np.asarray(y, float).ravel()):
            message = (
                f"{type(estimator).__name__} predicts {predicts}, but is being scored "
                "against a y that is something else. Wrap the scorer, as in scoring="
                'skbattery.metrics.target_scorer("neg_root_mean_squared_error").'
            )
            # A search catches the error, and goes on with a score of NaN.
            warnings.warn(message, DataWarning, stacklevel=3)
            raise DataError(message)
        return


def _warn_of_rescaling(wrapper: Any, estimator: Any, predicts: str) -> None:
    is_ours = any(source is estimator for source, _ in _sources(wrapper))
    if is_ours and (wrapper.transformer is not None or wrapper.func is not None):
        warnings.warn(
            f"{type(estimator).__name__} predicts {predicts}, whatever the scale of y, "
            "so TransformedTargetRegressor spoils its answer. Remove that wrapper.",
            DataWarning,
            stacklevel=4,
        )


def is_nearer(y: Floats, truth: Floats, other: Floats) -> bool:
    """Say whether ``y`` is much more like the truth than ``other`` is, where known."""
    known = ~np.isnan(truth)
    if len(y) != len(truth) or not known.any():
        return False
    apart = np.linalg.norm((other - truth)[known])
    return bool(np.linalg.norm((y - truth)[known]) <= apart / 4)


class Answered:
    """Stands in for a model before a scorer, with answers that are already known."""

    def __init__(self, model: Any, answers: Any) -> None:
        self._model, self._answers = model, answers

    def predict(self, X: Any) -> Any:
        return self._answers

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)
