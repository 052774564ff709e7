"""Say in plain words how healthy a battery is: as text, as JSON and as a page."""

import json
from dataclasses import dataclass
from functools import cached_property
from html import escape
from pathlib import Path
from textwrap import TextWrapper
from typing import Any

import numpy as np
import pandas as pd

from .._files import page
from ._messages import one_line

_RECENT = 90 * 86400.0  # s; an older lower bound says little of today
_LAST_FIGURES = 4  # the surest of these stands for the present
_MOST_PAGES = 20  # batteries of a fleet that get plots
_SOURCES = {
    "discharge": "measured by a discharge from full to the cut-off",
    "curve": "read from the voltage curve of this battery's own full discharge",
    "interpolated": "interpolated between two measurements",
    "bms": "as the BMS has it, and some never learn that a battery has faded",
}
_METHOD = (
    "The rating only turns Ah into a percentage, and moves no measured figure.",
    "Charge is counted from the logged current. The sensor's offset is found from how "
    "that count misses between full charges, and is taken off.",
    "A discharge measures the capacity if it goes from full to the knee of the voltage "
    "curve. The capacity is that at the discharge's own load and temperature.",
    "Other discharges are placed on the curve of such a discharge. Failing that, the "
    "charge is divided by the change in the BMS's SOC.",
    "With none of these there is only a lower bound: a battery holds at least what it "
    "has given.",
    "The resistance is the step in voltage over a step in current.",
    "The trend is a straight line through the later measurements.",
)


@dataclass
class Verdict:
    """One battery's table from ``assess``, and what it rests on."""

    name: str
    table: pd.DataFrame
    facts: dict[str, Any]
    files: list[dict[str, Any]]

    @cached_property
    def now(self) -> pd.Series:
        """The period that best shows the present capacity, or the highest bound."""
        table = self.table
        shown = table[table["capacity"].notna() & (table["source"] != "interpolated")]
        if len(shown := _recent(shown).tail(_LAST_FIGURES)):
            return shown.iloc[
                (shown["capacity_upper"] - shown["capacity_lower"]).argmin()
            ]
        return (recent := _recent(table)).iloc[recent["capacity_lower"].argmax()]

    def rank(self) -> tuple[bool, float]:
        """Put the worst first, and last those whose capacity is not known."""
        is_unknown = np.isnan(self.now["capacity"])
        return is_unknown, self.now["capacity_lower" if is_unknown else "capacity"]

    def headline(self) -> str:
        """Answer the owner's question."""
        now, rating, threshold = self.now, self.facts["rating"], self.facts["threshold"]
        if np.isnan(now["capacity"]):
            least, text = now["capacity_lower"], "The log does not show the capacity."
            share = f", or {now['soh_lower']:.0%} of the rating" if rating else ""
            return f"{text} It is at least {_ah(least)} Ah{share}." if least else text
        is_old = now.name < _recent(self.table).index[0]
        held = f"On {_when(now.name)} it held" if is_old else "It holds"
        if not rating:
            return f"{held} {_ah(now['capacity'])} Ah. For its SOH, pass --capacity."
        side = "too near to tell from"
        if not now["soh_lower"] <= threshold <= now["soh_upper"]:
            side = "above" if now["soh"] > threshold else "below"
        return (
            f"{held} {now['soh']:.0%} of its rated {rating:g} Ah. That is {side} the "
            f"{threshold:.0%} at which a battery counts as worn out."
        )

    def findings(self) -> dict[str, str]:
        """Return a line on each thing that the log shows."""
        table, now, last = self.table, self.now, self.table.iloc[-1]
        logged, lines = table["time_logged"].sum() or 1.0, {}
        if now["source"] == "none":
            deepest = _recent(table)["deepest_discharge"]
            lines["Deepest discharge"] = (
                f"{_ah(deepest.max())} Ah, in the period to {_when(deepest.idxmax())}. "
                "The bound allows for the error of that count."
            )
            lines["To settle it"] = now["advice"].rpartition(" Ah. ")[2]
        else:
            bounds = " to ".join(map(_ah, now[["capacity_lower", "capacity_upper"]]))
            lines["Capacity"] = (
                f"{_ah(now['capacity'])} Ah ({bounds}), in the period to "
                f"{_when(now.name)}; {_SOURCES[now['source']]}"
            )
            lines["Trend"] = self._trend(last)
        if len(ohms := table["resistance"].dropna()):
            first, latest = ohms.head(3).median(), ohms.tail(3).median()
            heat = self.facts["temperature"]
            lines["Resistance"] = (
                f"{1000 * latest:.3g} mΩ"
                + f" at {heat:.0f} °C" * bool(np.isfinite(heat))
                + f", {latest / first - 1:+.0%} since the log began" * (len(ohms) > 5)
            )
        put_in, drawn = (_energy(table[x].sum()) for x in ("energy_in", "energy_out"))
        lines["Use"] = f"{put_in} in and {drawn} out, in {_duration(logged)} of log"
        if np.isfinite(cycles := last["equivalent_cycles"]):
            lines["Use"] += (
                f"; {cycles:,.{0 if cycles > 10 else 1}f} full cycles' worth"
            )
        if table["efficiency"].notna().any():
            lines["Round trip"] = f"{table['efficiency'].median():.0%} of the energy"
        names = {
            "time_full": "full",
            "time_hot": "over 40 °C",
            "time_cold": "under 0 °C",
        }
        shares = (table[list(names)].sum(min_count=1) / logged).dropna()
        lines["Time spent"] = ", ".join(
            f"{x:.0%} {names[k]}" for k, x in shares.items()
        )
        if "bms_error" in table and table["bms_error"].notna().any():
            apart = 100 * np.sqrt((table["bms_error"] ** 2).mean())
            lines["BMS"] = (
                f"its SOC is {apart:.1f} points from the count of charge (RMS)"
            )
        if "weak_cells" in table:
            lines["Weak cells"] = self.weak_cells() or "none stands out"
        return {name: text for name, text in lines.items() if text}

    def _trend(self, last: pd.Series) -> str:
        if not self.facts["rating"]:
            return ""
        if np.isnan(last["fade_rate"]):
            return (
                "no fade stands out from the errors in so short a history, so no date"
            )
        text = f"it loses {100 * last['fade_rate']:.1f} points a year"
        threshold, ends = f"{self.facts['threshold']:.0%}", last.filter(like="end_of")
        if pd.isna(ends.iloc[0]):
            is_past = self.now["soh"] < self.facts["threshold"]
            return text if is_past else f"{text}; {threshold} is too far off to date"
        date, soonest, latest = (_when(each, exact=False) for each in ends)
        verb = "will reach" if ends.iloc[0] > last.name else "reached"
        return f"{text}, and {verb} {threshold} about {date} ({soonest} to {latest})"

    def weak_cells(self) -> str:
        """Name the cells that stand out in half of the last periods, or more."""
        recent = self.table[self.table["lowest_cell"].notna()]["weak_cells"].tail(4)
        counts = (
            recent.str.split(", ").explode().value_counts().drop("", errors="ignore")
        )
        return ", ".join(counts.index[counts >= len(recent) / 2])

    def assumptions(self) -> list[str]:
        """List what the log cannot vouch for."""
        facts, lines = self.facts, []
        if len(self.files) > 1:
            lines.append(f"The {len(self.files)} files are one battery's history.")
        if facts["is_full_guessed"]:
            lines.append(f"Full is the highest voltage, {facts['full_voltage']:.4g} V.")
        elif np.isfinite(facts["full_voltage"]):
            lines.append(f"The battery is full at {facts['full_voltage']:.4g} V.")
        if facts["rating"]:
            lines.append(f"The rating is {facts['rating']:g} Ah, as given.")
        return [*lines, "The current sensor is right to within 2.5 %."]

    def text(self) -> str:
        """Return the verdict for a terminal."""
        wrapper = TextWrapper(88, break_on_hyphens=False)
        lines = [wrapper.fill(f"{one_line(self.name)}: {self.headline()}"), ""]
        wrapper.subsequent_indent = " " * 21
        found = self.findings() | {"Assumed": " ".join(self.assumptions())}
        lines += [wrapper.fill(f"  {name:19}{text}") for name, text in found.items()]
        return "\n".join(lines)

    def plain_data(self) -> dict[str, Any]:
        """Return it for JSON, in which an infinite bound is null."""
        as_json = {"date_format": "iso", "double_precision": 6}
        now = self.now.filter(regex="^(capacity|soh|source|advice)")
        last = self.table.iloc[-1].filter(regex="^(fade|end_of|equivalent)")
        summary = pd.concat([now, pd.Series({"as_of": self.now.name}), last])
        return {
            "name": self.name,
            "verdict": self.headline(),
            **json.loads(summary.to_json(**as_json)),
            "files": [file["name"] for file in self.files],
            "assumed": self.assumptions(),
            "periods": json.loads(
                self.table.reset_index().to_json(orient="records", **as_json)
            ),
        }


def ranking(verdicts: list[Verdict]) -> pd.DataFrame:
    """Return a fleet as cells of text, in the order given."""
    rows = {}
    for verdict in verdicts:
        now, last = verdict.now, verdict.table.iloc[-1]
        is_known, rated = now["source"] != "none", verdict.facts["rating"]
        least, most = map(_ah, now[["capacity_lower", "capacity_upper"]])
        soh = f"{now['soh']:.0%}" if is_known else f"over {now['soh_lower']:.0%}"
        rows[one_line(verdict.name)] = {
            "SOH": soh if rated else "",
            "capacity, Ah": f"{_ah(now['capacity'])} ({least} to {most})"
            if is_known
            else f"at least {least}",
            "source": now["source"],
            "as of": _when(now.name),
            "end of life": ""
            if pd.isna(last["end_of_life"])
            else _when(last["end_of_life"], exact=False),
            "weak cells": verdict.weak_cells() if "weak_cells" in verdict.table else "",
        }
    table = pd.DataFrame(rows).T
    return table.loc[:, (table != "").any()]


def write_page(
    path: Path, verdicts: list[Verdict], failed: dict[str, str], warnings: list[str]
) -> None:
    """Write the verdicts, their plots, and how they were reached."""
    from matplotlib.figure import Figure

    from ..plot import plot_health

    sections = []
    if is_fleet := len(verdicts) > 1:
        sections += [
            "<h2>The fleet, worst first</h2>",
            page.table(ranking(verdicts), "plain"),
        ]
    for verdict in verdicts[:_MOST_PAGES]:
        figure = Figure((6.4, 6.4), layout="constrained")
        rating = verdict.facts["rating"]
        plot_health(
            verdict.table,
            worn_out=rating and rating * verdict.facts["threshold"],
            ax=figure.subplots(3, sharex=True, height_ratios=[2, 1, 1]),
        )
        sections += [
            f"<h2>{escape(verdict.name)}</h2>",
            f'<p class="verdict">{escape(verdict.headline())}</p>',
            page.definitions(verdict.findings()),
            page.figure("Capacity with its 90 % bounds, resistance and use", figure),
        ]
    if len(verdicts) > _MOST_PAGES:
        sections.append(f"<p>Only the first {_MOST_PAGES} batteries are drawn.</p>")
    assumed = [
        f"{each.name}: " * is_fleet + line
        for each in verdicts[:_MOST_PAGES]
        for line in (
            each.assumptions() if not is_fleet else [" ".join(each.assumptions())]
        )
    ]
    sections += ["<h2>How it was measured</h2>", page.bullets(_METHOD)]
    sections += ["<h2>What was assumed</h2>", page.bullets(assumed)]
    files = {id(file): file for each in verdicts for file in each.files}
    about = "From the logged voltage and current alone. Bounds hold nine times in ten."
    notes = [*failed.values(), *warnings]
    page.write(path, "battery health", about, sections, notes, list(files.values()))


def _recent(table: pd.DataFrame) -> pd.DataFrame:
    times = table.index
    if not len(times):
        return table
    span = pd.Timedelta(seconds=_RECENT) if times.dtype.kind in "mM" else _RECENT
    return table[times > times[-1] - span]


def _when(time: Any, exact: bool = True) -> str:
    if isinstance(time, pd.Timestamp):
        return f"{time.day} " * exact + f"{time:%b %Y}"
    return f"day {time / 86400:,.0f}" if time > 2 * 86400 else f"hour {time / 3600:.0f}"


def _ah(charge: float) -> str:
    return f"{charge:,.0f}" if charge >= 100 else f"{charge:.3g}"


def _energy(watt_hours: float) -> str:
    return (
        f"{_ah(watt_hours / 1000)} kWh"
        if watt_hours >= 1000
        else f"{_ah(watt_hours)} Wh"
    )


def _duration(seconds: float) -> str:
    return (
        f"{seconds / 86400:,.0f} days"
        if seconds > 2 * 86400
        else f"{seconds / 3600:.1f} h"
    )
