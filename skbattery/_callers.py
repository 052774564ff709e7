"""See which of scikit-learn's tools is calling.

This is a last resort, for two things that scikit-learn does not tell an estimator: what
its answer is about to be scored against, and which tables it will be joined to.
"""

import inspect
from collections.abc import Iterator
from typing import Any


def sklearn_calls() -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name and variables of each scikit-learn call, the inmost first."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("sklearn."):
            yield frame.f_code.co_qualname, frame.f_locals
        frame = frame.f_back
