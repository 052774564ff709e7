"""``skbattery watch``: answer each reading as it comes."""

import json
import pickle
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from math import isfinite
from pathlib import Path
from typing import Any

from .._utils.options import naming_flags
from .._utils.params import check_fraction
from ..exceptions import DataError, DataWarning
from ..io import LineReader
from ._messages import explain, say
from ._options import Gauging, Reading
from ._saving import open_model
from ._state_file import StateFile


def watch_lines(
    path: Path,
    state: Path | None,
    *,
    save_every: float,
    initial_soc: float | None,
    confidence: float,
    gauging: Gauging,
    reading: Reading,
) -> None:
    """Answer the lines of stdin until it ends."""
    with warnings.catch_warnings(), naming_flags():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        if not hasattr(model := open_model(path), "stream"):
            raise DataError(
                f"{path} cannot take one reading at a time. Fit --model hybrid, "
                "kalman, pack, shunt or coulomb."
            )
        gauging = replace(gauging, is_wanted=hasattr(model, "predict_gauge"))
        check_fraction(confidence, "--confidence")
        questions = gauging.questions(model, confidence, reading)
        reader = LineReader(**reading.options())
        file = StateFile(state, path) if state else None
        _rehearse(model, questions)
        watch = _Watch((file and file.read()) or model.stream(initial_soc), questions)
        with watch.saving(file, save_every) if file else nullcontext():
            n_answered = n_skipped = 0
            for number, line in enumerate(reader.split(sys.stdin.buffer), 1):
                try:
                    n_answered += sum(watch.answer(*x) for x in reader.read(line))
                except ValueError as error:
                    n_skipped += 1
                    say(f"warning: Line {number} is skipped. {_sentence(error)}")
            n_answered += sum(watch.answer(*x) for x in reader.finish())
    if n_skipped and not n_answered:
        raise DataError("No line held a reading that could be used.")


class _Watch:
    """A stream, and what is asked of it."""

    def __init__(self, stream: Any, questions: dict[str, dict[str, Any]]) -> None:
        self.stream, self.questions = stream, questions
        self.lock, self.is_saved = threading.Lock(), True

    def answer(self, stamp: str | float, values: dict[str, float]) -> bool:
        """Take a reading, and write its answer."""
        if not hasattr(self.stream._estimator, "predict_cells"):
            values = _of_one_cell(values)
        with self.lock:
            self.is_saved = False
            self.stream.update(**values)
            answers = _ask(self.stream, self.questions)
        numbers = {
            n: float(f"{x:.7g}") if isfinite(x) else None for n, x in answers.items()
        }
        sys.stdout.write(json.dumps({"time": stamp} | numbers) + "\n")
        sys.stdout.flush()
        return True

    @contextmanager
    def saving(self, file: StateFile, seconds: float) -> Iterator[None]:
        """Save now and then, without holding an answer up, and once more at the end."""
        ended = threading.Event()

        def keep_saving() -> None:
            has_failed = False
            while not ended.wait(seconds):
                try:
                    self._save(file)
                    has_failed = False
                except OSError as error:  # a full disk must not stop the gauge
                    if not has_failed:
                        say(f"warning: The state is not saved. {explain(error)}")
                    has_failed, self.is_saved = True, False

        self.is_saved = False
        self._save(file)  # a file that cannot be written is then an error at once
        saver = threading.Thread(target=keep_saving, daemon=True)
        saver.start()
        try:
            yield
        finally:
            ended.set()
            saver.join()
            self._save(file)

    def _save(self, file: StateFile) -> None:
        if not self.is_saved:
            with self.lock:
                pickled, self.is_saved = pickle.dumps(self.stream), True
            file.write(pickled)


def _ask(stream: Any, questions: dict[str, dict[str, Any]]) -> dict[str, float]:
    confidence = questions.get("gauge", {}).get("confidence")
    answers = stream._known(confidence)
    for name, asked in questions.items():
        answers |= getattr(stream, name)(**asked).to_dict()
    return answers


def _of_one_cell(values: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in values.items() if "_" not in name}


def _rehearse(model: Any, questions: dict[str, dict[str, Any]]) -> None:
    """Refuse a bad flag, and compile, before the first line is waited for."""
    if questions:
        with warnings.catch_warnings(action="ignore"):
            stream = model.stream()
            stream.update(time=0.0, current=0.0)
            _ask(stream, questions)


def _sentence(error: Exception) -> str:
    return str(error)[:1].upper() + str(error)[1:]
