"""Label each row's run, and deal with a clock that goes back."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._names import Meaning
from .._utils.options import option
from ._account import Account
from ._cells import Floats, Mask, Table, to_numbers
from ._clock import Clock, wall_seconds
from ._columns import Column, Roles

Ints = NDArray[np.int64]

_JITTER_IN_STEPS = 10
_SAMPLE_ROWS = 1000
YEAR = 365.25 * 86_400


@dataclass
class Runs:
    """The number of each row's run, and the label of each number."""

    codes: Ints
    labels: list[object]
    column: Column | None = None

    def order(self) -> Ints | slice:
        """Return what brings each run's rows together, in the file's order."""
        grouped = np.all(self.codes[1:] >= self.codes[:-1])
        return slice(None) if grouped else np.argsort(self.codes, kind="stable")


def find_runs(
    table: Table, roles: Roles, clock: Floats, stem: str, account: Account
) -> Runs:
    """Take the runs from the file's own labels, or else make it one run."""
    cells = table.cells
    turns = [] if roles["run"] else _taking_turns(table, roles, clock, account)
    for column in roles["run"] or [*turns, *roles["identity"]]:
        values = cells[column.position]
        if not values.count():
            continue
        codes, uniques = pd.factorize(values)
        labels = _plain_labels(uniques.tolist(), table.typed)
        if not roles["run"]:
            are_names = column in turns or _are_names(values, clock)
            if not (1 < len(uniques) <= len(cells) / 2 and are_names):
                continue
            account.warn(
                f"Took each of the {len(set(labels))} values of {column.title!r} as a "
                "run. If that is wrong, name another with "
                f"{option('columns', run='LABEL')}."
            )
        if (unlabelled := codes < 0).any():
            account.warn(
                f"{column.title!r} is empty in {unlabelled.sum()} row(s), first at row "
                f"{cells.index[unlabelled.argmax()]}; they became the run {stem!r}."
            )
            codes[unlabelled] = len(labels)
            labels.append(stem)
        account.use("run", column.title)
        # Labels that differed only in spaces, or in how a number was typed.
        merged, distinct = pd.factorize(pd.Series(labels, dtype=object))
        return Runs(merged[codes], list(distinct), column)
    return Runs(np.zeros(len(cells), np.int64), [stem])


def _taking_turns(
    table: Table, roles: Roles, clock: Floats, account: Account
) -> list[Column]:
    """Find the column, of any name, that tells interleaved batteries apart."""
    if not roles["voltage"] or len(clock) < 12:
        return []
    head, times = table.cells.iloc[:_SAMPLE_ROWS], clock[:_SAMPLE_ROWS]
    voltage = pd.Series(to_numbers(head[roles["voltage"][0].position], table.decimal))
    zigzag, *by_lag = (voltage.diff(lag).abs().mean() for lag in range(1, 9))
    is_zigzag = zigzag > 5 * min(by_lag) and zigzag > 0.005 * abs(voltage.mean())
    if not (is_zigzag or np.mean(np.diff(times) == 0) > 0.4):
        return []
    labelling = (*roles["identity"], *roles["state"])
    measured = {
        x.position for each in roles.values() for x in each if x not in labelling
    }
    for position in (at for at in head.columns if at not in measured):
        codes, names = pd.factorize(head[position])
        if not 1 < len(names) <= min(64, len(head) / 3):
            continue
        steps = pd.Series(times).groupby(codes).diff().dropna()
        is_smoother = voltage.groupby(codes).diff().abs().mean() <= zigzag
        if np.mean(np.diff(codes) != 0) > 0.8 and (steps > 0).all() and is_smoother:
            return [Column(position, table.title(position), Meaning("identity"))]
    if is_zigzag and not roles["identity"] and np.any(np.diff(times) <= 0):
        account.warn(
            "The voltage alternates between levels, as if batteries took turns. Name "
            f"the column that tells them apart with {option('columns', run='LABEL')}."
        )
    return []


def split_at_leaps(
    time: Floats, runs: Runs, table: Table, clock: Column, account: Account
) -> None:
    """Start a new run where the clock leaps by years, as when it is first set."""
    if time.max() - time.min() < YEAR:
        return
    order = runs.order()
    codes = runs.codes[order]
    steps = np.diff(time[order], prepend=0) * np.append(False, codes[1:] == codes[:-1])
    ordinary = steps[(steps > 0) & (steps < YEAR)].sum()
    if (leaps := steps > np.clip(100 * ordinary, YEAR, 5 * YEAR)).any():
        _split(runs, leaps, order)
        account.warn(
            f"{clock.title!r} jumps by {steps[leaps.argmax()] / YEAR:.0f} years at "
            f"row {table.cells.index[order][leaps.argmax()]}, so a new run starts "
            "there. If the clock was not yet set before it, drop the earlier run."
        )


def _are_names(values: pd.Series, clock: Floats) -> bool:
    """Numbers under "Battery" may be its level, unless the clock calls for names."""
    numbers = pd.to_numeric(values.dropna().astype(object), errors="coerce")
    if numbers.isna().any():
        return True
    steps = np.diff(clock)
    take_turns = numbers.nunique() <= 8 and numbers.diff().ne(0).mean() > 0.8
    overlap = np.any(steps < 0) or np.mean(steps == 0) > 0.2 or take_turns
    return bool(overlap and (numbers % 1 == 0).all())


def _plain_labels(labels: list[object], typed: bool) -> list[object]:
    if typed:
        return [" ".join(x.split()) if isinstance(x, str) else x for x in labels]
    texts = [
        f"{x:.0f}"
        if isinstance(x, float) and x.is_integer()
        else " ".join(str(x).replace("\u200b", "").split())
        for x in labels
    ]
    if all(x.isdecimal() and len(x) < 18 and str(int(x)) == x for x in texts):
        return [int(x) for x in texts]
    return list(texts)


def repair_clock(
    clock: Clock, runs: Runs, table: Table, roles: Roles, account: Account
) -> Floats:
    """Return the times. Where a recording starts anew, ``runs`` gets another run."""
    order = runs.order()
    codes, time = runs.codes[order], clock.seconds[order]
    same_run = np.append(False, codes[1:] == codes[:-1])
    back = same_run & np.append(False, time[1:] < time[:-1])
    if not back.any():
        return clock.seconds
    time, lines = time.copy(), table.cells.index[order]
    title = repr(clock.column.title)

    def where(rows: Mask) -> str:
        return f"{rows.sum()} time(s), first at row {lines[rows.argmax()]}"

    previous, following = np.roll(time, 1), np.roll(time, -1)
    dropouts = back & (time == 0) & np.roll(same_run, -1) & (following >= previous)
    forward = same_run & (time > previous)
    # In a shuffled run, the row at 0 may stand anywhere.
    n_back, n_forward = (np.bincount(codes, x) for x in (back & ~dropouts, forward))
    dropouts &= (n_back <= 0.2 * n_forward)[codes]
    is_shuffled = back.sum() >= max(3, forward.sum() / 2) and not _repeats(time, codes)
    new_step = _changes(table, roles["step"], order) & same_run
    new_cycle = _changes(table, roles["cycle"], order) & same_run
    starts_again = _goes_with(back, new_step) or _goes_with(back, new_cycle)
    starts_again &= not is_shuffled or _is_zeroed(time, back)
    per_step = clock.column.meaning.role == "step_time" or (
        starts_again and dropouts.sum() < back.sum() / 2
    )
    if dropouts.any() and not per_step:
        time[dropouts] = previous[dropouts]
        back &= ~dropouts
        account.warn(
            f"{title} drops to 0 for one row {where(dropouts)}; those rows were "
            "given the time of the row before."
        )

    wall = np.full(len(time), np.nan)
    if clock.wall and back.any():
        cells = table.cells[clock.wall.position]
        wall = wall_seconds(cells, clock.wall.unit, table.decimal)[order]
    pauses = np.diff(wall, prepend=np.nan)[back]
    forward = same_run & (np.diff(time, prepend=time[0]) > 0)
    if not back.any():
        pass
    elif not forward.any():
        account.note("The rows run backwards in time, and were left in that order.")
    elif per_step or (
        np.all((pauses >= 0) & (pauses <= 600)) and _is_zeroed(time, back)
    ):
        joints = back | (new_step if _goes_with(back, new_step) else False)
        time = _join(time, joints, same_run, wall)
        by_wall = bool(np.isfinite(pauses).all())
        (account.note if by_wall and per_step else account.warn)(
            f"{title} starts again {where(back)}, within one recording; the pieces "
            f"were joined {'by the wall clock' if by_wall else 'end to end'}."
        )
    elif is_shuffled and back.sum() >= 3:
        account.warn("The rows are not in order of time, and were left as they are.")
    else:
        restarts = _restarts(time, back, codes, forward)
        if (jitter := back & ~restarts).any():
            account.warn(
                f"{title} goes back a little {where(jitter)}; the rows were kept as "
                "they are, and estimators sort them."
            )
        if restarts.any():
            _split(runs, restarts, order)
            account.warn(
                f"{title} restarts {where(restarts)}, so a new run starts there, such "
                f"as {runs.labels[-1]!r}. If another column holds the whole test's "
                f"time, or tells recordings apart, name it with {option('columns')}."
            )
    repaired = np.empty_like(time)
    repaired[order] = time
    return repaired


def _changes(table: Table, columns: list[Column], order: Ints | slice) -> Mask:
    if not columns:
        return np.zeros(len(table.cells), bool)
    codes = pd.factorize(table.cells[columns[0].position])[0][order]
    return np.diff(codes, prepend=codes[0]) != 0


def _goes_with(back: Mask, changes: Mask) -> bool:
    """Say whether the clock starts again with most steps, and hardly otherwise."""
    both = np.sum(back & changes)
    return bool(both >= 0.9 * back.sum() and both > 0.5 * changes.sum())


def _is_zeroed(time: Floats, back: Mask) -> bool:
    return bool(np.all(time[back] <= np.roll(time, 1)[back] / 2))


def _repeats(time: Floats, codes: Ints) -> bool:
    return bool(pd.MultiIndex.from_arrays([codes, time]).duplicated().mean() > 0.3)


def _join(time: Floats, joints: Mask, same_run: Mask, wall: Floats) -> Floats:
    """Let each piece start where the last ended, or later if the wall clock says so."""
    steps = np.where(joints, np.maximum(time, 0), np.diff(time, prepend=time[0]))
    pauses = np.diff(wall, prepend=np.nan)
    tick = 60 if np.all(pauses[np.isfinite(pauses)] % 60 == 0) else 1
    steps = np.where(joints & (pauses > steps + tick), pauses, steps)
    steps[~same_run] = time[~same_run]
    return pd.Series(steps).groupby(np.cumsum(~same_run)).cumsum().to_numpy()


def _restarts(time: Floats, back: Mask, codes: Ints, forward: Mask) -> Mask:
    """Tell a new recording from a row that was logged a moment late."""
    steps = np.diff(time, prepend=time[0])
    by_run = pd.Series(time).groupby(codes)
    earliest, latest = (by_run.transform(x).to_numpy() for x in ("min", "max"))
    usual = np.median(steps[forward])
    far = -steps > _JITTER_IN_STEPS * usual
    to_start = (time <= earliest + usual / 2) & (-steps > 0.05 * (latest - earliest))
    return back & (far | (to_start & (-steps > usual)))


def _split(runs: Runs, restarts: Mask, order: Ints | slice) -> None:
    codes = runs.codes[order]
    piece = pd.Series(restarts).groupby(codes).cumsum().to_numpy()
    labels = [str(label) for label in runs.labels]
    taken = set(labels)
    for row in np.flatnonzero(restarts):
        label = f"{labels[codes[row]]}#{piece[row] + 1}"
        while label in taken:
            label += "'"
        labels.append(label)
    new_codes = len(runs.labels) + np.cumsum(restarts) - 1
    runs.codes[order] = np.where(piece > 0, new_codes, codes)
    runs.labels = list(labels)
