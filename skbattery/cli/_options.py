"""The flags that several commands share."""

from collections import defaultdict
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from ..exceptions import DataError


class TaskName(StrEnum):
    soc = "soc"
    soh = "soh"
    discharge = "discharge"
    life = "life"


class Target(StrEnum):
    c = "c"
    pybamm = "pybamm"


class Sign(StrEnum):
    charge = "charge"
    discharge = "discharge"


def _check_jobs(jobs: int) -> int:
    if jobs == 0:
        raise BadParameter("It must be 1 or more, or -1 for every core.")
    return jobs


_file_option = partial(Option, rich_help_panel="Reading files")
_gauge_option = partial(Option, rich_help_panel="Fuel gauge")
_sheet_option = partial(Option, rich_help_panel="From a datasheet")
_mqtt_option = partial(Option, rich_help_panel="MQTT")

Columns = Annotated[
    list[str] | None,
    _file_option(
        metavar="NAME=LABEL",
        help="Where a quantity is, by label or position from 0: voltage=U_batt. For a "
        "file with no header, names from the left: time,voltage,current.",
    ),
]
Units = Annotated[
    list[str] | None,
    _file_option(metavar="NAME=UNIT", help="The file's unit: current=mA."),
]
CurrentSign = Annotated[
    Sign | None, _file_option(help="Which of the two the file counts as positive.")
]
DayFirst = Annotated[
    bool | None,
    _file_option("--dayfirst/--monthfirst", metavar="", help="How to read 01/02/2024."),
]
Sheet = Annotated[
    str | None, _file_option(help="A workbook's sheet, or a MATLAB file's struct.")
]
Where = Annotated[
    list[str] | None,
    _file_option(metavar="COLUMN=VALUE", help="Keep only these rows; may be repeated."),
]
Cutoff = Annotated[
    float | None,
    _gauge_option(help="Where a discharge ends, in V. By default, as in training."),
]
Load = Annotated[
    str | None,
    _gauge_option(
        help="Such as 2A, 0.5C or 300W, or a log. By default, the recent load."
    ),
]
MinVoltage = Annotated[
    float | None,
    _gauge_option(help="With --max-voltage, give current and power limits."),
]
MaxVoltage = Annotated[float | None, _gauge_option(help="In V, for the limits.")]
MaxCurrent = Annotated[float | None, _gauge_option(help="In A, for the limits.")]
Seconds = Annotated[
    float | None, _gauge_option(help="For which the limits hold. Default: 10.")
]
Chemistry = Annotated[
    str | None, _sheet_option(help="lfp, lead_acid, nmc (NCA too), lco or lmo.")
]
Rating = Annotated[float | None, _sheet_option(help="The battery's rating, in Ah.")]
Cells = Annotated[int | None, _sheet_option(min=1, help="In series. Default: 1.")]
Charger = Annotated[
    float | None, _sheet_option(help="The charger's, in V. By default, a usual one.")
]
Mqtt = Annotated[
    str | None,
    _mqtt_option(
        metavar="USER@HOST:PORT",
        help="The broker; only HOST is needed. Put mqtts:// before it for TLS.",
    ),
]
Topics = Annotated[
    list[str] | None,
    _mqtt_option(
        "--topic",
        help="Where the readings are: 'bms/#', or voltage=bms/u. May be repeated.",
    ),
]
GaugeName = Annotated[
    str, _mqtt_option(help="Of the device in Home Assistant, and in our own topics.")
]
PasswordFile = Annotated[
    Path | None,
    _mqtt_option(metavar="FILE", help="By default, $SKBATTERY_MQTT_PASSWORD is used."),
]
Authority = Annotated[
    Path | None,
    _mqtt_option(metavar="FILE", help="The CA of a broker with a private certificate."),
]
Model = Annotated[
    Path, Argument(help="A saved model. Loading runs code: use only your own.")
]
Confidence = Annotated[float, Option(help="Of the bounds, where the model has them.")]

Task = Annotated[
    TaskName,
    Option(help="State of charge or of health, discharge voltage, or cycle life."),
]
Capacity = Annotated[
    float | None,
    Option(
        help="Rated capacity in Ah, for a log with no labels. By default, measured."
    ),
]
FullVoltage = Annotated[
    float | None,
    Option(help="The charger's voltage in V, for soc. By default, from the log."),
]
TopVoltage = Annotated[
    float | None,
    Option(help="Where a full charge ends, in V, for soh. By default, from the log."),
]
Horizons = Annotated[
    list[float] | None,
    Option(
        "--horizon",
        min=0,
        help="How far ahead: cycles for soh (default 0; may be repeated), seconds "
        "for a discharge forecaster (default 60).",
    ),
]
Cycles = Annotated[
    str | None,
    Option(
        metavar="FIRST,LAST", help="The cycles to compare, for life. Default: 10,100."
    ),
]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="Seeds everything random.")]
Threshold = Annotated[float, Option(help="The SOH at end of life, for a life.")]
Jobs = Annotated[
    int,
    Option(
        "--jobs",
        "-j",
        callback=_check_jobs,
        help="Processes to use; -1 for every core.",
    ),
]
Json = Annotated[bool, Option("--json", metavar="", help="Print JSON, for scripts.")]


@dataclass(frozen=True)
class Reading:
    """How to read the user's files."""

    columns: list[str] | None = None
    units: list[str] | None = None
    current_sign: Sign | None = None
    dayfirst: bool | None = None
    sheet: str | None = None
    where: list[str] | None = None

    def read(self, paths: list[Path], keep_clock: bool = False) -> Any:
        """Return the files as one log or cycle table."""
        from ..io import read_table

        table = read_table(paths, keep_clock=keep_clock, **self.options())
        wanted = defaultdict(list)
        for entry in self.where or ():
            for name, value in _pairs([entry], "--where", "cell=A").items():
                wanted[name].append(value)
        for name, values in wanted.items():
            labels = column_or_level(table, name, "--where").astype(str)
            if absent := set(values) - set(labels.unique()):
                raise DataError(
                    f"No row has {name}={absent.pop()}. Its values include "
                    f"{list(labels.unique()[:8])}."
                )
            table = table[labels.isin(values)]
        return table

    def read_load(self, path: Path) -> Any:
        """Return a profile of current or of power, read as logs are."""
        from ..io import read_table

        options = replace(self, columns=None, sheet=None).options()
        units, kept = options["units"], ("time", "current", "power")
        options["units"] = {name: units[name] for name in kept if name in units}
        return read_table(path, is_load=True, **options)

    def options(self) -> dict[str, Any]:
        """Return the flags as ``read_log`` takes them."""
        return {
            "columns": self._named_columns(),
            "units": _pairs(self.units, "--units", "current=mA"),
            "current_sign": self.current_sign and self.current_sign.value,
            "dayfirst": self.dayfirst,
            "sheet": _position_or_name(self.sheet),
        }

    def _named_columns(self) -> Any:
        if self.columns and not any("=" in entry for entry in self.columns):
            return [name.strip() or None for name in ",".join(self.columns).split(",")]
        pairs = _pairs(self.columns, "--columns", "voltage=U_batt")
        return {name: _position_or_name(label) for name, label in pairs.items()} or None


@dataclass(frozen=True)
class Gauging:
    """What to ask of a fuel gauge."""

    is_wanted: bool = False
    cutoff: float | None = None
    load: str | None = None
    min_voltage: float | None = None
    max_voltage: float | None = None
    max_current: float | None = None
    seconds: float | None = None

    def questions(
        self, model: Any, confidence: float, reading: Reading
    ) -> dict[str, dict[str, Any]]:
        """Return the arguments of ``gauge`` and of ``limits``, if they are wanted."""
        asked: dict[str, dict[str, Any]] = {}
        if self.is_wanted or (self.cutoff, self.load) != (None, None):
            load: Any = self.load
            if load and Path(load).is_file():
                load = reading.read_load(Path(load))
            asked["gauge"] = {
                "cutoff": self.cutoff,
                "load": load,
                "confidence": confidence,
            }
        names = "min_voltage", "max_voltage", "max_current", "seconds"
        given = {n: value for n in names if (value := getattr(self, n)) is not None}
        if given and not {"min_voltage", "max_voltage"} <= set(given):
            raise DataError("The limits need both --min-voltage and --max-voltage.")
        asked |= {"limits": given} if given else {}
        if asked and not hasattr(model, "predict_gauge"):
            raise DataError(
                "This model has no fuel gauge. Fit --model hybrid, kalman or pack."
            )
        return asked


def column_or_level(table: Any, name: str, flag: str) -> Any:
    """Return a column or index level that a flag names, as an Index."""
    if name in table.index.names:
        return table.index.get_level_values(name)
    if name not in table:
        raise DataError(
            f"{flag} names the column {name!r}, but there are only {list(table)}."
        )
    return table.set_index(name).index


def _position_or_name(text: str | None) -> int | str | None:
    return int(text) if text and text.isdecimal() else text


def _pairs(entries: list[str] | None, flag: str, example: str) -> dict[str, str]:
    pairs = {}
    for entry in entries or ():
        # A comma separates pairs, unless it is part of a label.
        parts = entry.split(",")
        for part in parts if all("=" in part for part in parts) else [entry]:
            name, equals, value = part.partition("=")
            if not equals:
                raise DataError(f"{flag} takes pairs such as {example}; got {part!r}.")
            pairs[name.strip()] = value.strip()
    return pairs
