"""A stream as a service: it answers, while other threads save it and refit it."""

import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from math import isfinite
from typing import Any

from .._filter import Outcome
from ._messages import explain, say
from ._state_file import StateFile

Questions = dict[str, dict[str, Any]]
Answer = dict[str, float | None]


class Service:
    """A stream, and what is asked of it.

    If it ``waits``, a refit holds the next reading up, which suits a recorded log.
    """

    def __init__(self, stream: Any, questions: Questions, waits: bool = False) -> None:
        self.stream, self.questions, self.waits = stream, questions, waits
        self.lock, self.is_saved = threading.Lock(), True
        self.refitter: threading.Thread | None = None
        self.takes_cells = hasattr(stream._estimator, "predict_cells")
        stream._refits_itself = False

    def take(self, values: dict[str, float], is_asked: bool = True) -> Answer:
        """Take a reading, and return its answer."""
        if not self.takes_cells:
            values = {name: x for name, x in values.items() if "_" not in name}
        with self.lock:
            self.is_saved = False
            self.stream.update(**values)
            answers = ask(self.stream, self.questions) if is_asked else {}
            if not self.refitter and (refit := self.stream._due_refit()):
                work = partial(copy_context().run, self._refit, refit)
                self.refitter = threading.Thread(target=work, daemon=True)
                self.refitter.start()
        if self.waits:
            self.finish_refit()
        return {
            name: float(f"{x:.7g}") if isfinite(x) else None
            for name, x in answers.items()
        }

    def finish_refit(self) -> None:
        """Wait for a refit that is under way."""
        if refitter := self.refitter:
            refitter.join()

    def _refit(self, refit: Any) -> None:
        try:
            outcome = refit.run()
        except Exception as error:  # the old model still serves
            outcome = Outcome.of_failure(explain(error))
        with self.lock:
            self.stream._end_refit(outcome)
            self.is_saved, self.refitter = False, None
            say(outcome.message)

    @contextmanager
    def saving(self, file: StateFile, seconds: float) -> Iterator[None]:
        """Save now and then, without holding an answer up, and once more at the end."""
        ended = threading.Event()

        def keep_saving() -> None:
            has_failed = False
            while not ended.wait(min(threading.TIMEOUT_MAX / 2, seconds)):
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


def ask(stream: Any, questions: Questions) -> dict[str, float]:
    """Return a stream's states, and its answers to some questions."""
    confidence = questions.get("gauge", {}).get("confidence")
    answers = stream._known(confidence)
    for name, asked in questions.items():
        answers |= getattr(stream, name)(**asked).to_dict()
    return answers
