"""``skbattery compare``."""

import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from warnings import filterwarnings

import numpy as np
import pandas as pd
from rich.console import Console
from rich.table import Table

from .. import model_selection, plot
from .._contract import held_out
from .._utils.readable import by_label, readable
from ..exceptions import DataError
from ._messages import explaining_first_use, naming, print_json, say
from ._options import Reading, column_or_level
from ._task import Problem, Task, steps_of

_IN_TARGETS_UNIT = "^(rmse|mae|max_error|difference|interval_width)"


@dataclass(frozen=True)
class Ranking:
    """One problem's results, best first, in the target's own unit."""

    problem: Problem
    table: pd.DataFrame
    folds: dict[str, list[Any]]
    stress: pd.DataFrame | None

    def shown(self) -> pd.DataFrame:
        """Return the table in the unit that people read."""
        scaled = self.table.filter(regex=_IN_TARGETS_UNIT) * self.problem.scale
        return self.table.assign(**scaled)


@dataclass(frozen=True)
class Comparison:
    """All that ``compare`` found."""

    task: Task
    rankings: list[Ranking]
    about: str
    files: list[dict[str, Any]]
    by: str | None

    def print(self, as_json: bool, warnings: list[str]) -> None:
        """Write the results to stdout."""
        if as_json:
            print_json(self._as_json() | {"warnings": warnings})
            return
        console = Console(markup=False, highlight=False, emoji=False)
        console.width = console.width if console.is_terminal else 120
        console.print(self.about)
        for ranking in self.rankings:
            title, unit = ranking.problem.title, ranking.problem.unit
            console.print(f"\n{title}: errors in {unit}", style="bold")
            cells = readable(ranking.shown())
            console.print(_rich_table(cells.loc[:, :"predict s"]))
            if (details := cells.loc[:, "predict s":].iloc[:, 1:]).size:
                console.print()  # one table would be too wide for a terminal
                console.print(_rich_table(details))
            if len(errors := by_label(ranking.shown())):
                console.print(f"\nBy {self.by}: RMSE in {unit}", style="bold")
                console.print(_rich_table(errors.map("{:.3g}".format), str(self.by)))
            if ranking.stress is not None:
                console.print(f"\nUnder stress: RMSE in {unit}", style="bold")
                errors = ranking.stress * ranking.problem.scale
                console.print(_rich_table(errors.map("{:.2f}".format)))

    def _as_json(self) -> dict[str, Any]:
        def records(table: pd.DataFrame, **more: str) -> list[dict[str, Any]]:
            rows = table.rename_axis("model").reset_index().assign(**more)
            return json.loads(rows.to_json(orient="records", double_precision=15))

        rows = [
            row
            for r in self.rankings
            for row in records(r.table, target=r.problem.title)
        ]
        stress = self.rankings[0].stress
        return {
            "task": self.task.name,
            "simulated": not self.files,
            "about": self.about,
            "results": rows,
            "stress": None if stress is None else records(stress),
        }

    def write_report(self, path: Path, warnings: list[str]) -> None:
        """Write the HTML page."""
        from matplotlib.figure import Figure

        figures: dict[str, Figure] = {}

        def figure(caption: str, height: float = 4, width: float = 8) -> Figure:
            return figures.setdefault(
                caption, Figure((width, height), layout="constrained")
            )

        for ranking in self.rankings:
            problem, best = ranking.problem, ranking.table.index[0]
            bars = figure(
                f"{problem.title}: every model", 1.2 + 0.35 * len(ranking.table)
            )
            plot.plot_comparison(ranking.shown(), unit=problem.unit, ax=bars.subplots())
            if len(errors := by_label(ranking.shown())):
                height = 1.2 + 0.12 * (errors.size + len(errors))
                axes = figure(f"{problem.title}: by {self.by}", height).subplots()
                errors.plot.barh(ax=axes, width=0.8, xlabel=f"RMSE ({problem.unit})")
                axes.invert_yaxis()
            caption = f"{problem.title}: {best}, on data that it was not fitted on"
            with held_out():
                self.task.draw(problem, ranking.folds[best][0], figure(caption, 4.5))
            if ranking.stress is not None:
                axes = figure("Under restarts and sensor faults", width=10).subplots()
                plot.plot_stress(
                    ranking.stress * problem.scale, unit=problem.unit, ax=axes
                )
            fitted = steps_of(ranking.folds[best][0].estimator)[-1]
            if hasattr(fitted, "circuit_"):
                panels = figure(f"The circuit that {best} fitted", 3.5).subplots(1, 2)
                plot.plot_circuit(fitted, ax=panels)
        plot.write_report(
            path,
            {r.problem.title: r.shown() for r in self.rankings},
            unit=self.rankings[0].problem.unit,
            about=self.about,
            figures=figures,
            files=self.files,
            warnings=warnings,
        )
        say(f"Wrote {path}.")


def run_comparison(
    task: Task,
    paths: list[Path] | None,
    reading: Reading,
    names: list[str] | None,
    split: str | None,
    n_folds: int | None,
    stress: bool,
    jobs: int,
    n_seeds: int | None,
    by: str | None,
) -> Comparison:
    """Read or simulate the data, and rank the models on it."""
    if stress and task.name != "soc":
        raise DataError("--stress is for --task soc. Leave it out.")
    if split and (n_folds or not paths):
        raise DataError(
            "--split needs a file with that column, and takes the place of --folds."
        )
    wanted = _choose_models(task, names)
    models = task.make_models([*wanted, *task.baselines])
    if not names:  # nobody asked for the shunt monitor, and a lab's log may not suit it
        filterwarnings("ignore", "The count will never be reset")
    if not paths:
        say("No file was given, so the data is simulated.")
    raw = reading.read(paths) if paths else task.simulate()
    with naming(paths or []), explaining_first_use():
        table = task.prepare(raw)
        labels = _read_split(table, split) if split else None
        n_runs = table.index.get_level_values("run").nunique()
        n_folds = n_folds or (2 if n_runs == 2 or not paths else 3)
        seeds = range(task.seed, task.seed + n_seeds) if n_seeds else None
        conditions = column_or_level(table, by, "--by") if by else None
        rankings = []
        for problem in task.problems(table, models):
            if not set(problem.models) & set(wanted):  # it has only baselines
                continue
            cv: Any = n_folds
            if labels is not None:
                parts = labels[problem.rows]
                cv = [[np.flatnonzero(parts == part) for part in ("train", "test")]]
            options = {"cv": cv, "seeds": seeds, "n_jobs": jobs}
            if conditions is not None:
                options["by"] = conditions[problem.rows]
            rankings.append(_rank(problem, options, stress, task.baselines))

    if split:
        method = f"fitted on the rows that {split!r} calls train, scored on test"
    else:
        method = f"{n_folds}-fold cross-validation by " + (
            "run" if n_runs > 1 else "blocks of time"
        )
    about = f"{len(table):,} rows in {n_runs} run(s); {method}."
    if n_seeds and n_seeds > 1:
        about += f" Means and standard deviations are over {n_seeds} seeds."
    counters = [name for name in ("coulomb", "shunt") if name in models]
    if counters and not ("soc" in raw and raw["soc"].notna().all()):
        about += (
            " The labels were counted from the same current, which favours "
            f"{' and '.join(counters)}: an error of the sensor is in both."
        )
    files = list(raw.attrs.get("files", []))
    return Comparison(
        task, rankings, about if paths else f"Simulated data: {about}", files, by
    )


def _choose_models(task: Task, entries: list[str] | None) -> list[str]:
    names = [name.strip() for name in ",".join(entries or task.quick).split(",")]
    if "all" in names:
        names = [name for name in task.factories() if name not in task.unranked]
    if unranked := set(names) & set(task.unranked):
        raise DataError(
            f"{unranked.pop()!r} cannot be ranked with the others. Use it with fit."
        )
    return names


def _read_split(table: pd.DataFrame, column: str) -> np.ndarray:
    labels = (
        column_or_level(table, column, "--split").astype(str).str.strip().str.lower()
    )
    if not {"train", "test"} <= set(labels.unique()):
        raise DataError(
            f"The column {column!r} must label some rows train and some test; it has "
            f"{list(labels.unique()[:6])}."
        )
    return labels.to_numpy()


def _rank(
    problem: Problem, options: dict[str, Any], stress: bool, baselines: tuple[str, ...]
) -> Ranking:
    X, y = problem.X, problem.y
    table, folds = model_selection.compare(
        problem.models,
        X,
        y,
        return_folds=True,
        verbose=sys.stderr.isatty(),
        **options,
    )
    table = table.sort_values("rmse")
    # A baseline fits anything. If nothing else worked, the data is at fault.
    if set(folds) <= set(baselines) and set(problem.models) - set(baselines):
        raise DataError(table["error"].dropna().iloc[0].partition(": ")[2])
    if not stress:
        return Ranking(problem, table, folds, None)
    say("Scoring under stress.")
    squares, sizes = [], []
    for fitted in zip(*folds.values(), strict=True):
        models = {
            name: fold.estimator for name, fold in zip(folds, fitted, strict=True)
        }
        test = fitted[0].test
        with held_out():
            errors = model_selection.stress_test(models, X.iloc[test], y.iloc[test])
        squares.append(len(test) * errors**2)
        sizes.append(len(test))
    pooled: Any = (sum(squares) / sum(sizes)) ** 0.5
    return Ranking(
        problem, table, folds, pooled.loc[table.index.intersection(pooled.index)]
    )


def _rich_table(cells: pd.DataFrame, first: str = "model") -> Table:
    table = Table(first, box=None, pad_edge=False)
    for name in cells:
        table.add_column(
            name.replace("offset ", "").replace(" %", "%"), justify="right"
        )
    for name, *row in cells.itertuples():
        table.add_row(name, *row)
    return table
