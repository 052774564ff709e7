"""Put a model's constants and the C that it needs into one header and one source."""

import dis
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._contract import GAP_RULE, SIGNALS, usual_temperature
from .._files.formats import check_replaceable, replacing
from ._declarations import FLOAT_BYTES, Declarations, enum
from ._plans import GAUGE_SOURCES, Plan, declare_gauge, make_plan
from ._selftest import record

_MARK = "Written by skbattery"
_KEYWORDS = (
    "auto break case char const continue default do double else enum extern float for "
    "goto if inline int long register restrict return short signed sizeof static "
    "struct switch typedef union unsigned void volatile while"
)
# A header of such a name would hide the C library's own.
_HEADERS = (
    "math stdint stdio stdlib stddef string time errno limits assert features float "
    "stdbool stdarg signal ctype complex unistd arduino"
)
_TOLERANCE = 0.002  # of the SOC, in the self-test

_COMMENT = r"/\*.*?\*/"
_DECLARATIONS = (
    r"^#define (\w+)",
    r"^(?:static|INLINE|OUT_OF_LINE|MAYBE_UNUSED)\b[\w *]*?(\w+)(?:\(|\[\]| =)",
    r"^} (\w+)",
    r"^typedef\b.* (\w+);",
)
_PREFIX = "skb_"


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
        Zephyr and others have a ``soc.h``, so that header is ``soc_model.h``.
    name : str, default="soc"
        A C identifier, with which every public name begins. Models of different names
        link into one program.

    Returns
    -------
    dict
        The ``files`` written, and the bytes needed on a 32-bit board: ``state`` for
        each battery, and about ``flash`` and ``stack``. Copy all the files, but
        build the second and third. A fourth, also listed as ``forwarding``, is a
        ``soc.h`` for older programs, which includes ours and then the platform's.
        ``gauge`` lists a filter's ``NAME_gauge.h`` and ``NAME_gauge.c``, which only
        firmware that calls them need build.

    Examples
    --------
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.export import to_c
    >>> from skbattery.physics import CoulombCounter
    >>> X, y = make_drive_cycles(n_runs=2, sample_period=10, random_state=0)
    >>> written = to_c(CoulombCounter().fit(X, y), "firmware")
    >>> [path.name for path in written["files"]], written["state"]
    (['soc_model.h', 'soc.c', 'soc_selftest.c', 'soc.h'], 48)
    """
    _check_name(name)
    plan = make_plan(model)
    header = f"{name}_model.h" if name.lower() == "soc" else f"{name}.h"
    first = model[0] if hasattr(model, "steps") else model
    texts = {
        header: _header(plan),
        f"{name}.c": _source(plan, header, usual_temperature(first.signal_ranges_)),
        f"{name}_selftest.c": _test(model, plan, header),
    }
    stamp = zlib.crc32((texts[header] + texts[f"{name}.c"]).encode()) or 1
    groups = {"files": texts, "forwarding": {}, "gauge": {}}
    if header != f"{name}.h":
        groups["forwarding"] = {f"{name}.h": _read("forwarding.h") + "\n"}
    if plan.estimate:
        groups["gauge"] = _gauge(model, name, header, texts[header])
    needs = {
        "flash": plan.code + plan.constants.n_bytes,
        "state": FLOAT_BYTES * (plan.n_floats + 8),
        "stack": plan.stack,
    }
    title = (
        f"/* {_MARK} {__version__}, from a fitted {plan.kind}.\n"
        f" * It reads {', '.join(plan.reads)}. To change it, export again. */\n\n"
    )
    paths = {
        Path(folder) / file: text
        for group in groups.values()
        for file, text in group.items()
    }
    for path in paths:
        check_replaceable(path, "export", _is_export)
    Path(folder).mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:  # none takes its place until all are written
        for path, text in paths.items():
            text = re.sub(r"\bNAME(?=[_.])", name, text).replace("@stamp@", hex(stamp))
            stack.enter_context(replacing(path)).write_text(title + text, "ascii")
    for path in Path(folder).glob(f"{name}_gauge.[ch]"):  # of the model just replaced
        if path not in paths and path.is_file() and _is_export(path.read_bytes()):
            path.unlink()
    written = {key: [Path(folder) / x for x in group] for key, group in groups.items()}
    return written | needs | {"files": _Files(written["files"] + written["forwarding"])}


class _Files(list[Path]):
    """A header, a source, a self-test, and then perhaps the forwarding ``soc.h``.

    Released programs copy the files in a loop, and include either header. Others take
    three by position, so unpacking and slicing leave the fourth out.
    """

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(slice(None if index == 3 else 3))[index]

    def __iter__(self) -> Iterator[Path]:
        caller = sys._getframe(1)
        is_unpacked = "UNPACK" in dis.opname[caller.f_code.co_code[caller.f_lasti]]
        return iter(self[:3]) if is_unpacked else super().__iter__()


def _is_export(head: bytes) -> bool:
    return head.startswith(f"/* {_MARK}".encode())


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


def _source(plan: Plan, header: str, usual_celsius: float) -> str:
    common = Declarations()
    common.record("contract", GAP_RULE)
    common.record(
        "inputs",
        {
            **{f"reads_{signal}": signal in plan.reads for signal in SIGNALS},
            "needs_voltage": "voltage" in plan.reads and not plan.estimate,
            "usual_temperature": usual_celsius,
            "absurd": 1e6,  # V, A or °C
            "longest_step": 1e9,  # s
            "soc_scale": plan.soc_scale,
        },
    )
    sources = [
        "basics",
        "reading",
        *plan.sources,
        "interface",
        *filter(None, [plan.estimate]),
    ]
    parts = [
        "/* ---- The model's constants ---- */\n\n#define STAMP @stamp@ul",
        *map(str, (common, plan.constants)),
        *(_read(f"{source}.c") for source in sources),
    ]
    return _with_includes(header, _prefix_own_names("\n\n".join(parts), _header(plan)))


def _gauge(model: Any, name: str, header: str, declared: str) -> dict[str, str]:
    sizes, constants = declare_gauge(model)
    own = _read("gauge/gauge.h").replace("@sizes@", enum(sizes))
    sources = "basics", "lookup", *(f"gauge/{source}" for source in GAUGE_SOURCES)
    code = "\n\n".join([str(constants), *(_read(f"{source}.c") for source in sources)])
    return {
        f"{name}_gauge.h": own.replace("@header@", header) + "\n",
        f"{name}_gauge.c": _with_includes(
            f"{name}_gauge.h", _prefix_own_names(code, declared + own)
        ),
    }


def _with_includes(header: str, code: str) -> str:
    return f'#include "{header}"\n\n#include <math.h>\n\n{code}\n'


def _test(model: Any, plan: Plan, header: str) -> str:
    constants, rows = Declarations(), record(model, plan)
    size = max(plan.soc_scale, np.abs(rows[:, -1]).max())
    constants.record("limits", {"tolerance": _TOLERANCE * size})
    constants.array("recorded", rows)
    code = f"{constants}\n\n{_read('selftest.c')}"
    return _with_includes(header, _prefix_own_names(code, _header(plan)))


def _prefix_own_names(code: str, header: str) -> str:
    """Prefix all that ``code`` declares at file scope, but not the header's fields.

    avr-libc's math.h has ``square``, and other platforms have ``FULL`` or ``OVERFLOW``.
    The templates keep the short names of their twins in Python.
    """
    bare = re.sub(_COMMENT, "", code, flags=re.DOTALL)
    names = {
        name
        for pattern in _DECLARATIONS
        for name in re.findall(pattern, bare, re.MULTILINE)
    }
    for body in re.findall(r"^enum {(.*?)}", bare, re.MULTILINE | re.DOTALL):
        names.update(re.findall(r"(?:^|,)\s*(\w+)", body))
    fields = set(re.findall(r"\w+", re.sub(_COMMENT, "", header, flags=re.DOTALL)))

    def rename(match: re.Match[str]) -> str:
        access, name = match["access"] or "", match["name"]
        if name not in names or (access and name in fields):
            return match[0]
        return access + (_PREFIX.upper() if name.isupper() else _PREFIX) + name

    token = rf'{_COMMENT}|"[^"\n]*"|(?P<access>\.|->)?\b(?P<name>[A-Za-z]\w*)'
    return re.sub(token, rename, code, flags=re.DOTALL)
