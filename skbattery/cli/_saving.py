"""Save and load models so that they outlive scikit-learn's releases; export them."""

import io
import json
import pickle
import warnings
from pathlib import Path
from typing import Any

import joblib
import typer
from sklearn.pipeline import Pipeline

from .. import export
from .._files.formats import check_replaceable, replacing
from ..exceptions import DataError
from ._messages import explain, say
from ._outputs import TAG


class _Steps:
    """Pickles as a call of ``Pipeline(steps)``.

    A Pipeline's own pickle holds its private state, which only the release of
    scikit-learn that wrote it promises to read.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self.steps = pipeline.steps

    def __reduce__(self) -> tuple[Any, ...]:
        return Pipeline, (self.steps,)


class _Census(pickle.Pickler):
    """Notes the classes of other libraries' estimators in what it pickles."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.foreign: dict[str, None] = {}

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if hasattr(kind, "fit") and not kind.__module__.startswith("skbattery."):
            self.foreign[kind.__name__] = None
        return NotImplemented


def save_model(model: Any, tag: dict[str, Any], path: Path) -> list[str]:
    """Save a model, and name the estimators in it that are another library's."""
    is_pipeline = isinstance(model, Pipeline)
    owner = model[-1] if is_pipeline else model
    owner.__dict__ = {TAG: tag} | vars(owner)  # first, where check_model looks for it
    saved = _Steps(model) if is_pipeline else model
    with replacing(path) as scratch:
        joblib.dump(saved, scratch)
    census = _Census()
    census.dump(saved)
    return list(census.foreign)


def load_model(path: Path) -> Any:
    """Load a model, and make anew a Pipeline that another scikit-learn pickled."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = joblib.load(path)
    remade = type(model) is Pipeline and hasattr(model, TAG)
    if remade:
        tag, model = getattr(model, TAG), Pipeline(model.steps)
        setattr(model[-1], TAG, tag)
    for message in (each.message for each in caught):
        if not (remade and getattr(message, "estimator_name", None) == "Pipeline"):
            warnings.warn(message, stacklevel=2)
    return model


def open_model(path: Path) -> Any:
    """Load a model, or say why the file is none."""
    remedy = "Pass a file that skbattery fit or joblib.dump wrote, as MODEL."
    try:
        model = load_model(path)
    except OSError:
        raise
    except ModuleNotFoundError as error:
        raise ImportError(f"{path} needs a package that is missing. {error}") from error
    except Exception as error:
        raise DataError(
            f"{path} is not a saved model ({explain(error)}). {remedy}"
        ) from error
    if not hasattr(model, "predict"):
        raise DataError(f"{path} holds a {type(model).__name__}, not a model. {remedy}")
    return model


def tag_of(model: Any) -> dict[str, Any] | None:
    """Return what :func:`save_model` noted on a model."""
    return getattr(model[-1] if isinstance(model, Pipeline) else model, TAG, None)


def export_c(model: Path, folder: Path, name: str, is_quiet: bool) -> dict[str, Any]:
    """Write the C, and say what room it needs."""
    written = export.to_c(open_model(model), folder, name=name)
    paths = {
        key: list(map(str, written[key])) for key in ("files", "forwarding", "gauge")
    }
    say(f"Wrote {', '.join(paths['files'] + paths['gauge'])}.")
    if not is_quiet:
        typer.echo(
            f"Flash: about {written['flash'] / 1024:.1f} KiB on a Cortex-M4F.\n"
            f"RAM: {written['state']:,} bytes for each battery, and about "
            f"{round(written['stack'], -1):,} of stack."
        )
    return written | paths


def export_pybamm(
    model: Path, folder: Path, name: str, celsius: float | None
) -> dict[str, Any]:
    """Write the parameter values in PyBaMM's own JSON, and say how to load them."""
    thevenin, values = export.to_pybamm(open_model(model), temperature=celsius)
    folder.mkdir(parents=True, exist_ok=True)
    path, mark = folder / f"{name}.json", b'"Jig thermal mass [J/K]": 1000000000000'
    check_replaceable(path, "export", lambda head: mark in head)
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(values.to_json()), "ascii")
    options = {"number of rc elements": thevenin.options["number of rc elements"]}
    say(
        f"Wrote {path}. Load it with pybamm.ParameterValues.from_json, for "
        f"pybamm.equivalent_circuit.Thevenin(options={options})."
    )
    return {"files": [str(path)], "options": options}
