"""Neural networks. No other package imports torch."""

from typing import Any

import lazy_loader

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    try:
        return _load(name)
    except ModuleNotFoundError as error:
        if error.name not in ("torch", "skorch"):
            raise
        raise ModuleNotFoundError(
            f"{name} needs {error.name}, which is not installed. Run: pip install "
            "torch skorch. KalmanSOC does without, and so does a default HybridSOC "
            "that this release has fitted or saved.",
            name=error.name,
        ) from error
