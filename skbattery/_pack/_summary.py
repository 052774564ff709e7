"""Compare a pack's cells over a log, and flag those that stand out."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import median_abs_deviation

from .._circuit import HYSTERESIS, OHMIC, look_up
from .._contract import Floats
from ._columns import find_cells
from ._fitted import Followed
from ._model import BALANCE, FADE, LEAK, OHMIC_GROWTH, RESISTANCE, STATES, PackModel

_TRAITS = [FADE, LEAK, RESISTANCE, OHMIC_GROWTH]  # what a cell keeps from run to run


def summarize_cells(model: PackModel, run: Followed, n_parallel: int) -> pd.DataFrame:
    """Return a row for each cell, with SOC as a fraction."""
    c, log = model.settings[0], run.columns.log
    read = sum(end.sums["n_readings"] for end in run.ends) / len(log)
    traits, P = _pool(model, run)
    traits[read == 0] = np.nan
    fade, leak, growth, ohmic = traits.T
    stds = np.sqrt(np.einsum("kii->ki", P))

    # A later run, and a later row of it, has the better word on the capacity.
    whole = np.mean(run.states["capacity"][log.starts[1:] - 1])
    capacity = whole * n_parallel * (c.full - c.empty) / (1 + fade)
    share, warmth = _resistance_conditions(model, run)
    resistance = (
        np.maximum(1 + growth + c.growth_per_fade * fade + share * ohmic, 0.05) * warmth
    )
    mix = np.array([c.growth_per_fade, 0, 1, share])
    apart = _mean_difference(run)
    balance, balance_std = _balance(run)
    table = pd.DataFrame(
        {
            "soc_difference": np.where(read > 0, apart, np.nan),
            "balance": balance - _median(balance[read > 0]),
            "balance_std": balance_std,
            "capacity": capacity,
            "capacity_std": capacity * np.hypot(stds[:, 0], c.least_std),
            "resistance": resistance / _median(resistance),
            "resistance_std": np.hypot(np.sqrt(mix @ P @ mix), c.least_std),
            "leak": leak - _median(leak),
            "leak_std": stds[:, 1],
        },
        pd.Index([int(n.rpartition("_")[2]) for n in run.columns.names], name="cell"),
    )
    table[read == 0] = np.nan
    table["read"], table["flag"] = read, _flags(c, table)
    _add_unusable(table)
    return table


def learn_traits(model: PackModel, run: Followed) -> dict[str, dict[str, float]]:
    """Return what each cell's filter is to start from, by the cell's column."""
    names = [STATES[i] for i in _TRAITS]
    traits = _pool(model, run)[0].tolist()
    return {
        cell: dict(zip(names, values, strict=True))
        for cell, values in zip(run.columns.names, traits, strict=True)
    }


def find_limits(model: PackModel, run: Followed) -> tuple[float, float]:
    """Return where the first cell is, on the mean cell's scale, at its 0 and its 1."""
    is_read = sum(end.sums["n_readings"] for end in run.ends) > 0
    if not np.any(is_read):
        return 0.0, 1.0
    fade, (balance, std) = _pool(model, run)[0][:, 0], _balance(run)
    # The highest of many estimates is too high, by about this much.
    full = np.max(balance - 2 * std * np.sqrt(len(run.ends)), initial=0, where=is_read)
    return float(np.min(balance - fade, initial=0, where=is_read)), float(1 + full)


def _median(values: Floats) -> float:
    return pd.Series(values).median()


def _pool(model: PackModel, run: Followed) -> tuple[Floats, Floats]:
    """Combine the runs' word on each cell's traits, counting the prior once."""
    prior = np.diag(model.processes["spread"][_TRAITS] ** -2.0)
    precision, moment = prior, (1 - len(run.ends)) * prior @ run.start[:, _TRAITS, None]
    for end in run.ends:
        own = np.linalg.inv(end.P[:, _TRAITS][:, :, _TRAITS])
        precision, moment = (
            precision + own - prior,
            moment + own @ end.x[:, _TRAITS, None],
        )
    P = np.linalg.inv(precision)
    return (P @ moment)[..., 0], P


def _balance(run: Followed) -> tuple[Floats, Floats]:
    """Average each cell's difference at full over the ends of the runs."""
    values = np.array([end.x[:, BALANCE] for end in run.ends])
    weights = np.array([1 / end.P[:, BALANCE, BALANCE] for end in run.ends])
    return np.average(values, axis=0, weights=weights), weights.sum(axis=0) ** -0.5


def _mean_difference(run: Followed) -> Floats:
    socs = pd.DataFrame(run.socs[:, :: run.socs.shape[1] // 5000 + 1])
    socs = socs.dropna(axis=1, how="all")
    return (socs - socs.median()).mean(axis=1).to_numpy()


def _resistance_conditions(model: PackModel, run: Followed) -> tuple[float, Floats]:
    """Return the ohmic share, and what takes each cell to the pack's temperature."""
    log, means = run.columns.log, run.means[:: len(run.means) // 2000 + 1]

    def resistances(warmer: float) -> Floats:
        where = means["soc"].copy(), means["temperature"] + warmer
        return look_up(model.tables, model.bounds, *where)[:, OHMIC:HYSTERESIS].mean(0)

    usual = resistances(0.0) + 1e-30
    sensors = [name.replace("voltage", "temperature") for name in run.columns.names]
    # With fewer sensors than cells, nothing says which cell each is on.
    if log.source is None or find_cells(log.source.columns, "temperature") != sensors:
        return usual[0] / usual.sum(), np.ones(len(sensors))
    heats = log.source[sensors][:: len(log) // 2000 + 1].astype(float)
    warmer = heats.sub(heats.median(axis=1), axis=0).median().fillna(0).to_numpy()
    per_degree = np.log(resistances(-3.0).sum() / resistances(3.0).sum()) / 6
    return usual[0] / usual.sum(), np.exp(
        per_degree * np.where(abs(warmer) < 15, warmer, 0)
    )


def _flags(c: Any, table: pd.DataFrame) -> list[str]:
    """Flag what is large, beyond the pack's own scatter, and beyond its own error."""
    size = table["capacity"].median()
    faults = {
        "low capacity": (
            1 - table["capacity"] / size,
            table["capacity_std"] / size,
            c.low_capacity,
        ),
        "high resistance": (
            table["resistance"] - 1,
            table["resistance_std"],
            c.high_resistance,
        ),
        "leak": (table["leak"], table["leak_std"], c.high_leak),
        "low SOC": (-table["balance"], table["balance_std"], c.low_soc),
    }
    found = pd.DataFrame(
        {
            name: (excess > _limit(c, excess, least)) & (excess > c.sigmas * std)
            for name, (excess, std, least) in faults.items()
        }
    )
    return [", ".join(found.columns[row]) for row in found.to_numpy()]


def _limit(c: Any, excess: pd.Series, least: float) -> float:
    """Raise the limit in a pack that scatters, but never so far as to hide a fault."""
    known = excess.dropna()
    scatter = median_abs_deviation(known, scale="normal") if len(known) > 2 else 0.0
    return float(np.clip(c.scatters * scatter, least, c.most_raise * least))


def _add_unusable(table: pd.DataFrame) -> None:
    """Say what the pack can give from one cell's full to another's empty."""
    room = (table["balance"].max() - table["balance"]) * table["capacity"]
    usable, smallest = (table["capacity"] - room).min(), table["capacity"].min()
    table.insert(table.columns.get_loc("read"), "unusable", table["capacity"] - usable)
    table.attrs = {
        "usable_capacity": float(usable),
        "lost_to_imbalance": float(1 - usable / smallest),
    }
