"""What is typical of a chemistry, and a battery that is made of such cells."""

import tomllib
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.utils import check_scalar

from ..._contract import Floats
from ..._utils.options import option
from ..._utils.params import check_positive
from ...exceptions import DataError

SOCS = np.array([0, 2, 5, 10, 15, 20, 30, 40, 50, 60, 70, 80, 90, 95, 98, 100]) / 100
TIME_CONSTANTS = (10.0, 100.0, 1000.0)  # s
USUAL_CELSIUS = 25.0

_OTHER_NAMES = {"nca": "nmc", "lifepo4": "lfp", "lead": "lead_acid", "agm": "lead_acid"}
_GAIN_STD = 0.003  # of the voltage; a meter's error
_SHIFT_STD = 0.03  # SOC; a rating is not quite the capacity, so the curve is displaced
_MOST_STD = 0.025  # of the voltage; with more, any reading would pass for empty
_CHARGER_RANGE = 0.92, 1.08  # of the chemistry's usual full voltage
_FLAT = 1.03  # a charger this far above the voltage at 95 % fills the cell all the same


@cache
def chemistries() -> dict[str, dict[str, Any]]:
    """Return each chemistry's table, by name."""
    return tomllib.loads((files(__package__) / "chemistries.toml").read_text("utf-8"))


@dataclass(frozen=True)
class Datasheet:
    """A battery, as far as its label tells. Voltages are the whole battery's."""

    chemistry: str
    capacity: float  # Ah
    cells: int  # in series
    full_voltage: float | None  # V, if the user gave it
    table: dict[str, Any]  # the chemistry's, for one cell

    @classmethod
    def of(
        cls, chemistry: str, capacity: float, cells: int, full_voltage: float | None
    ) -> Self:
        """Check the user's values, and look the chemistry up."""
        name = str(chemistry).lower().replace("-", "_").replace(" ", "_")
        if (name := _OTHER_NAMES.get(name, name)) not in chemistries():
            raise ValueError(
                f"{option('chemistry', chemistry)} is not known. Choose one of "
                f"{', '.join(chemistries())}; for another, fit a model on a log."
            )
        check_scalar(cells, option("cells").rstrip("="), Integral, min_val=1)
        capacity = float(check_positive(capacity, option("capacity").rstrip("=")))
        table = dict(chemistries()[name])
        if full_voltage is not None:
            full_voltage = float(check_positive(full_voltage, "full_voltage"))
            low, high = (x * cells * table["full_voltage"] for x in _CHARGER_RANGE)
            if not low < full_voltage < high:
                raise DataError(
                    f"{option('full_voltage', full_voltage)} cannot be that of {cells} "
                    f"{name} cell(s), which are charged to between {low:.3g} and "
                    f"{high:.3g} V. Give the whole battery's, and check "
                    f"{option('cells')} and {option('chemistry')}."
                )
        return cls(name, capacity, int(cells), full_voltage, table)

    @property
    def charger(self) -> float:
        """The voltage at which a charge ends."""
        return self.full_voltage or self.cells * self.table["full_voltage"]

    @property
    def has_knee(self) -> bool:
        """Whether the voltage leaps when it is full, so that any charger fills it."""
        nearly = np.interp(0.95, SOCS, self.table["ocv"])
        return bool(self.table["full_voltage"] > _FLAT * nearly)

    def curve(self, name: str, soc: Any) -> Floats:
        """Return one of the table's curves, at some SOCs."""
        return self.cells * np.interp(soc, self._knots, self.table[name])

    def ocv(self, soc: Any) -> Floats:
        """Return the voltage at rest."""
        beyond = (np.asarray(soc) - self._knots[-1]).clip(min=0)
        own = self.curve("ocv", soc) + self.cells * self._top_slope * beyond
        return own + self._left_by_charger(soc)

    def ocv_std(self, soc: Any) -> Floats:
        """Return how far one make's voltage at rest may be from the typical."""
        shift = (self.ocv(soc + _SHIFT_STD) - self.ocv(soc - _SHIFT_STD)) / 2
        own = np.hypot(shift, _GAIN_STD * self.ocv(soc))
        std = np.minimum(
            np.hypot(self.curve("ocv_std", soc), own), _MOST_STD * self.charger
        )
        return np.hypot(std, self._left_by_charger(soc))

    def ohms(self, soc: Any, celsius: Any = USUAL_CELSIUS) -> Floats:
        """Return the resistance to a lasting current."""
        colder = np.exp(self.table["per_kelvin"] * (USUAL_CELSIUS - celsius))
        return self.curve("resistance", soc) * colder / self.capacity

    def _left_by_charger(self, soc: Any) -> Floats:
        """Just after a charge, a knee's voltage may be anywhere up to the charger's."""
        half = max(self.charger - self.cells * self.table["ocv"][-1], 0) / 2
        return self.has_knee * np.interp(soc, [0.99, 1], [0, half])

    @property
    def _top_slope(self) -> float:
        return float(np.ptp(np.interp([0.8, 1], SOCS, self.table["ocv"])) / 0.2)

    @cached_property
    def _knots(self) -> Floats:
        """The table's SOCs, moved so that 1 is where this charger stops."""
        if self.has_knee:
            return SOCS
        more = self.charger / self.cells - self.table["full_voltage"]
        if more > 0:  # such a cell is rated at that voltage
            return SOCS / (1 + more / self._top_slope)
        ocv = self.table["ocv"]
        return SOCS + 1 - np.interp(ocv[-1] + more, ocv, SOCS)
