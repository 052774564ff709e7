"""``skbattery fit``."""

from pathlib import Path
from typing import Any

import sklearn

from .._contract import UNITS
from .._utils.progress import showing_progress
from ..exceptions import DataError
from ._messages import explaining_first_use, naming, say
from ._options import Reading
from ._saving import save_model
from ._task import Task


def fit_and_save(
    task: Task, name: str | None, paths: list[Path], reading: Reading, output: Path
) -> dict[str, Any]:
    """Fit a named model on every usable row, and return a summary."""
    name = name or task.recommended
    if name in task.unsaved:
        raise DataError(
            f"{name!r} is only a baseline for compare. Choose another model."
        )
    models, table = task.make_models([name]), reading.read(paths)
    with naming(paths), explaining_first_use():
        X, y = task.training_data(table, models)
        n_runs = X.index.get_level_values("run").nunique()
        say(f"Fitting {name} on {len(X):,} rows in {n_runs} run(s).")
        with showing_progress():
            model = models[name].fit(X, y)
    learned = getattr(getattr(model, "estimator_", model), "summary_", {})
    if learned:
        _say_learned(learned)
    tag = {"task": task.name, "horizons": list(task.horizons)}
    foreign = save_model(model, tag, output)
    say(f"Saved {output}.")
    if foreign:
        say(
            f"It holds scikit-learn's {foreign[0]}, so skbattery's promise that a "
            "saved model opens in every later release does not cover it. Load it with "
            f"scikit-learn {sklearn.__version__}, or fit --model {task.recommended}."
        )
    return {
        **{"task": task.name, "model": name, "output": str(output)},
        **({"learned": learned} if learned else {}),
        "rows": len(X),
        "runs": n_runs,
        "opens_in_later_releases": not foreign,
    }


def _say_learned(learned: dict[str, Any]) -> None:
    spans = (
        f"{name} {_span(*ends)} {UNITS.get(name, '')}".rstrip()
        for name, ends in learned["ranges"].items()
    )
    verb = "is assumed to be" if learned["capacity_is_assumed"] else "is"
    say(
        f"The capacity {verb} {learned['capacity']:.4g} Ah. On held-out rows the "
        f"voltage is off by {1000 * learned['voltage_error']:,.0f} mV RMS."
    )
    if learned["label_error"]:
        points = 100 * learned["label_error"]
        say(f"The SOC that it was fitted to has an error of about {points:.1f} points.")
    say(f"Covered: {'; '.join(spans)}.")
    for rank, gap in enumerate(learned["gaps"]):
        say(f"{'Also' if rank else 'What would help most'}: {gap}")


def _span(low: float, high: float) -> str:
    """Write a range, with 0 for an end that is nothing beside its width."""
    ends = (end if abs(end) >= 1e-4 * (high - low) else 0 for end in (low, high))
    return " to ".join(f"{end:.3g}" for end in ends)
