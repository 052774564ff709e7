"""Write numbers as C declarations. Only numbers and our own names pass here."""

from collections.abc import Iterable, Mapping
from textwrap import fill

import numpy as np
from numpy.typing import ArrayLike

from .._contract import Floats

FLOAT_BYTES = 4


def literal(value: float) -> str:
    """Return the shortest text of the nearest float."""
    limits = np.finfo(np.float32)
    if np.isnan(value):
        return "NAN"
    if abs(value) > float(limits.max):
        return "INFINITY" if value > 0 else "-INFINITY"
    return f"{np.float32(value if abs(value) >= float(limits.tiny) else 0)!s}f"


class Declarations:
    """The constants of one source file, and the flash that they take."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.n_bytes = 0

    def __str__(self) -> str:
        return "\n\n".join(self.parts)

    def enum(self, **values: int) -> None:
        """Declare integers that may size an array."""
        self.parts.append(enum(values))

    def record(self, name: str, values: Mapping[str, float]) -> None:
        """Declare a struct of floats, which the compiler folds into the code."""
        rows = "".join(f"    {literal(v)}, /* {key} */\n" for key, v in values.items())
        self.parts.append(f"{_struct(values)} {name} = {{\n{rows}}};")

    def records(self, name: str, rows: Mapping[str, Mapping[str, float]]) -> None:
        """Declare an array of such structs."""
        fields = list(next(iter(rows.values())))
        lines = "".join(
            f"    {{{', '.join(literal(row[f]) for f in fields)}}}, /* {key} */\n"
            for key, row in rows.items()
        )
        self.parts.append(f"{_struct(fields)} {name}[] = {{\n{lines}}};")
        self.n_bytes += FLOAT_BYTES * len(rows) * len(fields)

    def array(self, name: str, values: ArrayLike, kind: str = "float") -> None:
        """Declare a flat array. C has no empty ones, so that gets a zero."""
        flat = np.ravel(values).tolist() or [0]
        texts = map(literal, flat) if kind == "float" else (str(int(v)) for v in flat)
        self.parts.append(f"static const {kind} {name}[] = {{\n{_wrap(texts)}\n}};")
        self.n_bytes += FLOAT_BYTES * len(flat)

    def tables(self, bounds: Floats, **tables: Floats) -> None:
        """Declare tables over temperature and SOC, as places in one array."""
        ends = ("empty", "full", "coldest", "hottest")
        self.record("bounds", dict(zip(ends, bounds, strict=True)))
        lines, first = [], 0
        for name, table in tables.items():
            place = ", ".join(str(int(n)) for n in (first, *table.shape))
            lines.append(f"static const Table {name} = {{{place}}};")
            first += table.size
        self.parts += [
            "typedef struct { int first, n_temperatures, n_socs, n_terms; } Table;",
            "\n".join(lines),
        ]
        self.array("table_values", np.concatenate([t.ravel() for t in tables.values()]))


def enum(values: Mapping[str, int]) -> str:
    """Return the declaration of some named integers."""
    rows = ",\n".join(f"    {name} = {int(value)}" for name, value in values.items())
    return f"enum {{\n{rows}\n}};"


def _struct(fields: Iterable[str]) -> str:
    return f"static const struct {{\n    float\n{_wrap(fields, 8)};\n}}"


def _wrap(texts: Iterable[str], indent: int = 4) -> str:
    margin = " " * indent
    return fill(
        ", ".join(texts), 100, initial_indent=margin, subsequent_indent=margin,
        break_on_hyphens=False,
    )  # fmt: skip
