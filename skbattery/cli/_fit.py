"""``skbattery fit``."""

from pathlib import Path
from typing import Any

import sklearn

from ._messages import naming, say
from ._options import Reading
from ._saving import save_model
from ._task import Task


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
    tag = {"task": task.name, "horizons": list(task.horizons)}
    foreign = save_model(model, tag, output)
    say(f"Saved {output}.")
    if foreign:
        say(
            f"It holds scikit-learn's {foreign[0]}, so skbattery's promise that a "
            "saved model opens in every later release does not cover it. Load it with "
            f"scikit-learn {sklearn.__version__}, or fit --model {task.recommended}."
        )
    summary = {"task": task.name, "model": name, "output": str(output)}
    return {
        **summary,
        "rows": len(problem.X),
        "runs": n_runs,
        "opens_in_later_releases": not foreign,
    }
