"""Find the truth that a model predicts, where that is not the ``y`` it is given.

Such an estimator has a ``target`` method, and may sit inside any number of wrappers.
"""

import inspect
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import get_scorer
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline

from .._contract import Floats, warn
from ..exceptions import DataError

_REMEDY = (
    "Wrap the scorer, as in scoring="
    'skbattery.metrics.target_scorer("neg_root_mean_squared_error").'
)


def _has_target(model: Any) -> bool:
    return inspect.ismethod(getattr(model, "target", None))  # and not a parameter


def _sources(model: Any) -> Iterator[tuple[Any, list[Any]]]:
    """Yield each estimator whose answers a model passes on, and the steps before it."""
    if isinstance(model, Pipeline):
        for source, steps in _sources(model[-1]):
            yield source, [model[:-1], *steps] if len(model) > 1 else steps
    elif isinstance(model, FrozenEstimator):
        yield from _sources(model.estimator)
    elif _has_target(model):
        yield model, []
    elif hasattr(model, "best_estimator_"):  # a search
        yield from _sources(model.best_estimator_)
    elif hasattr(model, "transformer_") and hasattr(model, "regressor_"):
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
    return any(_has_target(source) for source, _ in _sources(model))


def find_target(model: Any, X: Any, y: Any) -> Floats:
    """Return what a fitted model should predict for each row; NaN if it is unknown."""
    targets = []
    for source, steps in _sources(model):
        seen = X
        for step in steps if _has_target(source) else ():
            seen = step.transform(seen)
        target = source.target(seen, y) if _has_target(source) else y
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
    scikit-learn does not tell an estimator what it is scored against, so this alone in
    the library looks at the call stack. It can refuse an answer, but never changes one.
    """
    scorer_type = type(get_scorer("r2"))
    for name, variables in _sklearn_calls():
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
                f"against a y that is something else. {_REMEDY}"
            )
            # A search catches the error, and goes on with a score of NaN.
            warn(message)
            warn(
                f"A later scikit-learn may hide this mistake. {_REMEDY}", FutureWarning
            )
            raise DataError(message)
        return


def _sklearn_calls() -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name and variables of each scikit-learn call, the inmost first."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__", "").startswith("sklearn."):
            yield frame.f_code.co_qualname, frame.f_locals


def _warn_of_rescaling(wrapper: Any, estimator: Any, predicts: str) -> None:
    is_ours = any(source is estimator for source, _ in _sources(wrapper))
    if is_ours and (wrapper.transformer is not None or wrapper.func is not None):
        warn(
            f"{type(estimator).__name__} predicts {predicts}, whatever the scale of y, "
            "so TransformedTargetRegressor spoils its answer. Remove that wrapper."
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
