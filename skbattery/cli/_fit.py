"""``skbattery fit``."""

from pathlib import Path
from typing import Any

import joblib

from .._files import replacing
from ._messages import naming, say
from ._options import Reading
from ._task import TAG, Task


def fit_and_save(
    task: Task, name: str | None, paths: list[Path], reading: Reading, output: Path
) -> dict[str, Any]:
    """Fit a named model on every usable row, and return a summary."""
    name = name or task.recommended
    models, table = task.make_models([name]), reading.read(paths)
    with naming(paths):
        (problem,) = task.problems(task.prepare(table), models)
        n_runs = problem.X.index.get_level_values("run").nunique()
        say(f"Fitting {name} on {len(problem.X):,} rows in {n_runs} run(s).")
        model = models[name].fit(problem.X, problem.y)
    setattr(model, TAG, {"task": task.name, "horizons": list(task.horizons)})
    with replacing(output) as scratch:
        joblib.dump(model, scratch)
    say(f"Saved {output}.")
    summary = {"task": task.name, "model": name, "output": str(output)}
    return {**summary, "rows": len(problem.X), "runs": n_runs}
