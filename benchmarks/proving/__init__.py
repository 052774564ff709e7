"""The proving ground: a filter on many batteries, duties and faults, beside baselines.

``python -m benchmarks proving kalman`` rewrites ``results.txt``. The part ``hybrid``
rewrites ``results_hybrid.txt``, which has each of the hybrid's parts too, and ``tune``
prints scores on held-out training data. ``ablation`` shows what each rule is worth, and
``capacity`` how far the capacity and its spread can be trusted.
Simulations and baselines are cached in ``pooch.os_cache("skbattery") / "proving"``,
which is safe to delete.

To tune a filter without seeing a test split::

    from benchmarks.proving import baseline_rmse, batteries, evaluate, report, score

    print(report("A trial", evaluate(KalmanSOC, batteries(held_out=True))))

    for battery in batteries(held_out=True):  # .name, .role, .simulated, .capacity
        model = KalmanSOC().fit(*battery.train)
        for case in battery.cases():  # or .cases(battery.required), or any names
            case.name, case.X, case.soc, case.scored, case.healthy
            score(model, case)  # RMSE, worst, covers, width, warning
            baseline_rmse(battery, case)  # counter, shunt, trees

``X`` is indexed by run and time, and has only signals. ``soc`` and the mask ``scored``
are arrays. ``healthy`` says that no warning is due. Nothing is loaded until it is used,
so it costs nothing to skip a battery.
"""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path

from skbattery.physics import KalmanSOC

from .._common import show
from ._ablation import ablate
from ._baselines import baseline_rmse
from ._battery import Battery, Case
from ._capacity import judge_capacity, real_trials, simulated_trials, tabulate
from ._real import real_batteries
from ._report import evaluate, passes, report, score, summarise
from ._simulated import simulated_batteries

__all__ = [
    "Battery",
    "Case",
    "baseline_rmse",
    "batteries",
    "evaluate",
    "passes",
    "report",
    "score",
    "summarise",
]


def batteries(held_out: bool = False) -> Iterator[Battery]:
    """Yield every battery, or with ``held_out`` those whose role is ``tune``.

    Held out, a measured battery is fitted on part of its training runs, and its cases
    come from the rest. A simulated one's cases come from other seeds.
    """
    for battery in chain(real_batteries(held_out), simulated_batteries(held_out)):
        if battery.role == "tune" or not held_out:
            yield battery


def _publish(name: str, text: str) -> None:
    Path(__file__).with_name(name).write_text(text, "utf-8")
    print(text)


def kalman() -> None:
    """KalmanSOC on every case."""
    scores = evaluate(KalmanSOC, batteries())
    _publish("results.txt", report("KalmanSOC on the proving ground", scores))


def hybrid() -> None:
    """HybridSOC, and each of its parts, on every case."""
    from skbattery.ensemble import HybridSOC

    scores = evaluate(partial(HybridSOC, random_state=0), batteries())
    _publish("results_hybrid.txt", report("HybridSOC, seed 0", scores))


def tune() -> None:
    """KalmanSOC on held-out training data."""
    print(report("KalmanSOC, held out", evaluate(KalmanSOC, batteries(held_out=True))))


def ablation() -> None:
    """KalmanSOC on every case, less each of its rules in turn."""
    print(ablate(batteries()).round(2).to_string())


def capacity() -> None:
    """KalmanSOC's capacity and its spread, on ageing logs and on simulated banks."""
    real = judge_capacity(KalmanSOC, real_trials())
    simulated = judge_capacity(KalmanSOC, simulated_trials())
    for scores, rows in (real, ["battery", "fitted on"]), (simulated, ["battery"]):
        for figures in ["error", "half-width", "covers"], ["SOC RMSE", "SOC covers"]:
            show("; ".join(figures) + ", in %", tabulate(scores[figures], rows))


PARTS = {part.__name__: part for part in (kalman, hybrid, tune, ablation, capacity)}
