"""Put a model's constants and the C that it needs into one header and one source."""

import os
import re
import zlib
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._contract import HOLE_RULE, SIGNALS
from .._files import replacing
from ._declarations import FLOAT_BYTES, Declarations, enum
from ._plan import Plan
from ._plans import make_plan
from ._selftest import record

_MARK = "Written by skbattery"
_KEYWORDS = (
    "auto break case char const continue default do double else enum extern float for "
    "goto if inline int long register restrict return short signed sizeof static "
    "struct switch typedef union unsigned void volatile while"
)
# A header of such a name would hide the C library's own.
_HEADERS = "math stdint stdio stdlib stddef string time errno limits assert features"
_TOLERANCE = 0.002  # of the SOC, in the self-test


def to_c(
    model: Any, folder: str | os.PathLike[str], *, name: str = "soc"
) -> dict[str, Any]:
    """Write a fitted model as C99 for a microcontroller.

    The code is in single precision, allocates nothing, and needs only ``math.h``.

    Parameters
    ----------
    model : estimator
        A ``KalmanSOC``, a ``HybridSOC`` with its default regressor, a
        ``CoulombCounter``, or a Pipeline of ``RollingFeatures`` and then
        ``DNNRegressor`` or ``PSOSVR``.
    folder : path
        Gets ``NAME.h``, ``NAME.c`` and ``NAME_selftest.c``. It is made if need be. An
        earlier export there is replaced, and any other file of those names is not.
    name : str, default="soc"
        A C identifier, with which every public name begins. Models of different names
        link into one program.

    Returns
    -------
    dict
        The ``files`` written, and the bytes needed on a 32-bit board: ``state`` for
        each battery, and about ``flash`` and ``stack``.

    Examples
    --------
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.export import to_c
    >>> from skbattery.physics import CoulombCounter
    >>> X, y = make_drive_cycles(n_runs=2, sample_period=10, random_state=0)
    >>> written = to_c(CoulombCounter().fit(X, y), "firmware")
    >>> [path.name for path in written["files"]], written["state"]
    (['soc.h', 'soc.c', 'soc_selftest.c'], 40)
    """
    _check_name(name)
    plan = make_plan(model)
    texts = {
        ".h": _header(plan),
        ".c": _source(plan),
        "_selftest.c": _test(model, plan),
    }
    stamp = zlib.crc32((texts[".h"] + texts[".c"]).encode()) or 1
    needs = {
        "flash": plan.code + plan.constants.n_bytes,
        "state": FLOAT_BYTES * (plan.n_floats + 6),
        "stack": plan.stack,
    }
    title = (
        f"/* {_MARK} {__version__}, from a fitted {plan.kind}.\n"
        f" * It reads {', '.join(plan.reads)}. To change it, export again. */\n\n"
    )
    paths = {Path(folder) / f"{name}{ending}": text for ending, text in texts.items()}
    for path in paths:
        if path.exists() and not path.read_bytes().startswith(f"/* {_MARK}".encode()):
            raise ValueError(
                f"{path} exists, and is no export. Choose another folder or name."
            )
    Path(folder).mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:  # none takes its place until all are written
        for path, text in paths.items():
            text = re.sub(r"\bNAME(?=[_.])", name, text).replace("@stamp@", hex(stamp))
            stack.enter_context(replacing(path)).write_text(title + text, "ascii")
    return {"files": list(paths), **needs}


def _check_name(name: str) -> None:
    # C reserves the names that begin with an underscore.
    is_identifier = isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.A)
    if not is_identifier or name in _KEYWORDS.split():
        raise ValueError(
            "name must be a C identifier that begins with a letter, such as 'soc' or "
            f"'pack_2'; got {name!r}."
        )
    if name.lower() in _HEADERS.split():
        raise ValueError(f"{name}.h is a header of C's own. Choose another name.")


def _read(name: str) -> str:
    return (files(__package__) / "c" / name).read_text("ascii").strip()


def _header(plan: Plan) -> str:
    sizes = (
        [enum({f"NAME_{k}": n for k, n in plan.sizes.items()})] if plan.sizes else []
    )
    memory = "\n\n".join([*sizes, *(_read(f"{part}.h") for part in plan.headers)])
    more = _read(f"{plan.estimate}.h") + "\n\n" if plan.estimate else ""
    text = _read("interface.h").replace("@memory@", memory).replace("@more@\n\n", more)
    return text + "\n"


def _source(plan: Plan) -> str:
    common = Declarations()
    common.record("contract", HOLE_RULE)
    common.record(
        "inputs",
        {
            **{f"reads_{signal}": signal in plan.reads for signal in SIGNALS},
            "needs_voltage": "voltage" in plan.reads and not plan.estimate,
            "absurd": 1e6,  # V, A or °C
            "longest_step": 1e9,  # s
            "soc_scale": plan.soc_scale,
        },
    )
    sources = ["basics", *plan.sources, "interface", *filter(None, [plan.estimate])]
    parts = [
        '#include "NAME.h"\n\n#include <math.h>',
        "/* ---- The model's constants ---- */\n\n#define STAMP @stamp@ul",
        *map(str, (common, plan.constants)),
        *(_read(f"{source}.c") for source in sources),
    ]
    return "\n\n".join(parts) + "\n"


def _test(model: Any, plan: Plan) -> str:
    constants, rows = Declarations(), record(model, plan)
    size = max(plan.soc_scale, np.abs(rows[:, -1]).max())
    constants.record("limits", {"tolerance": _TOLERANCE * size})
    constants.array("recorded", rows)
    includes = '#include "NAME.h"\n\n#include <math.h>'
    return f"{includes}\n\n{constants}\n\n{_read('selftest.c')}\n"
