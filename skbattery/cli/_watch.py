"""``skbattery watch``: answer each reading as it comes."""

import json
import os
import stat
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from math import inf, isnan, nan
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._utils.options import naming_flags
from .._utils.params import check_fraction, check_positive
from ..exceptions import DataError, DataWarning
from ..io import LiveReader
from ._messages import explaining_first_use, say, warn
from ._options import Gauging, Reading
from ._saving import open_model
from ._service import Questions, Service, ask
from ._state_file import StateFile

if TYPE_CHECKING:
    from ._mqtt import Broker

_BLIND_READINGS = 10  # a BMS may send no voltage as it boots
Input = tuple[str, Callable[[], list[Any]]]  # its name, and what reads it


@dataclass(frozen=True)
class Battery:
    """A saved model, or else a datasheet."""

    model: Path | None
    chemistry: str | None
    capacity: float | None
    cells: int | None
    full_voltage: float | None

    def check(self) -> None:
        """Refuse flags that say too much, or too little."""
        sheet = self.chemistry, self.capacity, self.cells, self.full_voltage
        if self.model and any(x is not None for x in sheet):
            raise DataError(
                "--chemistry, --capacity, --cells and --full-voltage stand in for a "
                "MODEL. Give the one or the others."
            )
        if not self.model and None in sheet[:2]:
            raise DataError(
                "Give a saved MODEL, or the battery's --chemistry, --capacity and "
                "--cells."
            )

    def open(self) -> Any:
        """Return the fitted estimator."""
        if self.model is None:
            from ..physics import KalmanSOC

            assert self.chemistry is not None and self.capacity is not None
            return KalmanSOC.from_datasheet(
                self.chemistry,
                capacity=self.capacity,
                cells=self.cells or 1,
                full_voltage=self.full_voltage,
            )
        if not hasattr(model := open_model(self.model), "stream"):
            raise DataError(
                f"{self.model} cannot take one reading at a time. Fit --model hybrid, "
                "kalman, pack, shunt or coulomb."
            )
        return model

    def identity(self, model: Any) -> Path | bytes:
        """Return what tells this model from any other, in every release."""
        names = "chemistry", "capacity", "cells", "full_voltage"
        return self.model or json.dumps([model.datasheet_[x] for x in names]).encode()


def watch(
    battery: Battery,
    state: Path | None,
    broker: "Broker | None",
    *,
    learn: bool,
    save_every: float,
    max_age: float,
    initial_soc: float | None,
    confidence: float,
    gauging: Gauging,
    reading: Reading,
) -> None:
    """Answer the lines of stdin until it ends, or a broker's messages for good."""
    with warnings.catch_warnings(), naming_flags(), ExitStack() as stack:
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        battery.check()
        check_fraction(confidence, "--confidence")
        check_positive(max_age, "--max-age")
        options = reading.options()
        with explaining_first_use(is_service=True):
            model = battery.open()
            if file := StateFile(state, battery.identity(model)) if state else None:
                stack.enter_context(file.locked())
            has_gauge = hasattr(model, "predict_gauge")
            gauging = replace(gauging, is_wanted=has_gauge)
            questions = gauging.questions(model, confidence, reading)
            names = _rehearse(model, questions)
            stream = (file and _resume(file, model)) or model.stream(initial_soc)
        stream._set_learning(learn)
        limits = getattr(model, "voltage_limits_", (0.0, inf))
        reader = LiveReader(max_age, limits, **options)
        service = Service(stream, questions, waits=not broker and _is_recorded())
        if file:
            stack.enter_context(service.saving(file, save_every))
        if broker:
            from ._mqtt import Link

            link = stack.enter_context(Link(broker, names, max_age))
            _answer(link.inputs(reader), reader, service, link.publish)
        else:
            _answer(_lines(reader), reader, service, lambda _: None)
        service.finish_refit()


def _lines(reader: LiveReader) -> Iterator[Input]:
    for number, line in enumerate(reader.split(sys.stdin.buffer), 1):
        yield f"Line {number}", partial(reader.read, line)
    yield "The last reading", reader.finish


def _answer(
    inputs: Iterable[Input],
    reader: LiveReader,
    service: Service,
    publish: Callable[[str], None],
) -> None:
    n_answered = n_skipped = 0
    lacks_voltage = bool(service.questions)  # a mere count needs none
    for name, read in inputs:
        try:
            for stamp, values in read():
                answer = service.take(values, is_asked=stamp is not None)
                if stamp is None:
                    continue
                publish(line := json.dumps({"time": stamp} | answer))
                sys.stdout.write(line + "\n")
                sys.stdout.flush()
                n_answered += 1
                lacks_voltage &= isnan(values.get("voltage", nan))
                if lacks_voltage and n_answered == _BLIND_READINGS:
                    warn(reader.no_voltage())
        except ValueError as error:
            n_skipped += 1
            say(f"warning: {name} is skipped. {str(error)[:1].upper()}{str(error)[1:]}")
    if lacks_voltage and 0 < n_answered < _BLIND_READINGS:
        warn(reader.no_voltage())
    if not n_answered and reader.heard:
        raise DataError(reader.no_current())
    if not n_answered and n_skipped:
        raise DataError("No line held a reading that could be used.")


def _resume(file: StateFile, model: Any) -> Any:
    """Return the stream of a file, which another fit to its battery takes over."""
    if (stream := file.read()) and file.is_of_another_model:
        if fault := stream._find_switch_fault(model):
            raise DataError(
                f"{file.path} is the state of another model, and {fault}. Pass that "
                "model, or delete the file to start afresh."
            )
        stream.switch_to(model)
        say(f"{file.path} was another model's. This one takes the run over.")
    return stream


def _rehearse(model: Any, questions: Questions) -> list[str]:
    """Refuse a bad flag and compile, before any reading; return the answers' names."""
    with warnings.catch_warnings(action="ignore"):
        stream = model.stream()
        voltage = None if questions else 1.0  # a count may insist on one
        stream.update(time=0.0, current=0.0, voltage=voltage)
        return list(ask(stream, questions))


def _is_recorded() -> bool:
    """Say whether stdin is a file, whose lines nobody waits for."""
    with suppress(OSError, ValueError):
        return stat.S_ISREG(os.fstat(sys.stdin.fileno()).st_mode)
    return True
