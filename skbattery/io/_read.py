"""Read files as one log: decode, find the table, name the columns, convert, check."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..exceptions import DataError, DataWarning
from ._account import Account, Accounts, Columns, NotALogError, Options
from ._assemble import Part, assemble
from ._columns import check_options
from ._formats import read_cells, take_table
from ._sources import File, Source, find_sources, printable


def read_log(
    source: File | Iterable[File],
    *,
    columns: Columns | None = None,
    units: Mapping[str, str] | None = None,
    current_sign: Literal["charge", "discharge"] | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a cycler's or a BMS's export as a log.

    Delimited text, JSON, Excel, Parquet, MATLAB and Neware's files are told apart
    by their content, and may be compressed. Columns and units are found from the
    header, and checked against the voltage, the wall clock and the Ah counter. The
    keyword arguments are needed only where an error or a warning asks for one.

    Parameters
    ----------
    source : path, open file, DataFrame, or iterable of them
        A folder stands for the files directly in it. A DataFrame is read as its file
        would be.
    columns : dict or list, optional
        Where to find a quantity, by label or by position from 0, as in
        ``{"voltage": "U_batt", "current": 3}``. A list names the columns from the
        left, for a file with no header; None skips one. The key ``"state"`` names
        the column that gives an unsigned current its direction, and
        ``"charge_current"`` and ``"discharge_current"`` the two halves of one.
        ``"power"`` over the voltage gives the current.
    units : dict, optional
        The file's units, as in ``{"current": "mA", "time": "h"}``. They overrule
        its header.
    current_sign : {"charge", "discharge"}, optional
        Which of the two the file counts as positive.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    sheet : str or int, optional
        The sheet of a workbook, by name or by position from 0; or the struct of a
        MATLAB file, by name.

    Returns
    -------
    log : DataFrame
        Indexed by ``run`` and ``time`` (s), in the files' order. It has ``voltage``
        (V) and ``current`` (A, positive when charging), and where the file has them
        ``temperature`` (°C), ``voltage_1``..., ``temperature_1``..., ``soc`` (a
        fraction), ``cycle``, ``step`` and ``density``. Other columns keep their
        labels. A missing reading is NaN. ``log.attrs["files"]`` has a dict for each
        file, with its ``name``, ``format``, ``rows``, ``columns``, ``notes``, the
        notes that were ``warnings``, its ``runs``, and the ``origin``: the Unix time at
        a ``time`` of 0, or None if the file has no dates.

    Raises
    ------
    DataError
        If a file is damaged, ambiguous or too large.

    Warns
    -----
    DataWarning
        For anything that was assumed, changed or dropped and may matter.

    See Also
    --------
    write_bdf : Write a log in the Battery Data Format.
    skbattery.preprocessing.label_soc : Make SOC labels for a log.

    Examples
    --------
    >>> from io import StringIO
    >>> from skbattery.io import read_log
    >>> export = StringIO('''Cell 7, capacity test
    ... Time [min];U [mV];I [mA]
    ... 0;4180,5;0
    ... 0,5;4102,0;-1500
    ... ''')
    >>> read_log(export).reset_index()
       run  time  voltage  current
    0  log   0.0   4.1805      0.0
    1  log  30.0   4.1020     -1.5
    """
    options = Options(columns, units or {}, current_sign, dayfirst, sheet)
    return _read(source, options)


def read_table(
    source: File | Iterable[File],
    *,
    units: Mapping[str, str] | None = None,
    keep_clock: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Read as :func:`read_log` does, but also a cycle table, or a log with no voltage.

    Parameters
    ----------
    source : path, open file, DataFrame, or iterable of them
        A folder stands for the files directly in it.
    units : dict, optional
        The file's units, as for :func:`read_log`.
    keep_clock : bool, default=False
        Also keep the column that gave the time, such as the dates, as it is.
    **options : dict
        The other arguments of :func:`read_log`.

    Returns
    -------
    DataFrame
        A log; or for a file with a row for each cycle, a table indexed by ``run`` and
        ``cycle``, with ``soh`` as a fraction and ``capacity`` in Ah if it has them.

    Examples
    --------
    >>> from io import StringIO
    >>> from skbattery.io import read_table
    >>> table = read_table(StringIO("Cycle,Capacity (mAh)\\n1,2000\\n2,1990\\n"))
    >>> table["capacity"].tolist()
    [2.0, 1.99]
    """
    options |= {"need_voltage": False, "allow_cycles": True, "keep_clock": keep_clock}
    return _read(source, Options(units=units or {}, **options))


def _read(source: File | Iterable[File], options: Options) -> pd.DataFrame:
    check_options(options)
    read: list[tuple[Source, Part, Account]] = []
    skipped = []
    for each in find_sources(source):
        account = Account(printable(each.path.name))
        try:
            with np.errstate(all="ignore"):
                table = (
                    take_table(each.file, account)
                    if each.is_table
                    else read_cells(each.read(), options, account)
                )
                part = assemble(table, each.stem, options, account)
        except MemoryError:
            raise _out_of_memory(printable(str(each.path))) from None
        except DataError as error:
            message = f"{printable(str(each.path))}: {error}"
            if not (each.listed and isinstance(error, NotALogError)):
                raise DataError(message) from error.__cause__
            skipped.append(message)
        else:
            account.rows = len(part.clock)
            read.append((each, part, account))
    if not read:
        raise DataError(skipped[0])
    for message in skipped:
        read[0][2].note(f"Skipped {message}")
        warnings.warn(f"Skipped {message}", DataWarning, stacklevel=3)

    try:
        log = _combine(read)
    except MemoryError:
        raise _out_of_memory(f"{len(read)} file(s)") from None
    log.attrs["files"] = Accounts(vars(account) for _, _, account in read)
    for _, _, account in read:
        for message in account.warnings:
            warnings.warn(f"{account.name}: {message}", DataWarning, stacklevel=3)
    return log


def _out_of_memory(name: str) -> DataError:
    return DataError(
        f"{name}: there is not enough memory, which must hold some five times the "
        "text. Split the data into smaller files, and read one at a time."
    )


def _combine(read: list[tuple[Source, Part, Account]]) -> pd.DataFrame:
    _, parts, accounts = zip(*read, strict=True)
    if len(axes := {part.axis: x.name for _, part, x in read}) > 1:
        raise DataError(
            f"{axes['time']} is a log but {axes['cycle']} is a cycle table. Pass files "
            "of one kind."
        )
    for name in ("voltage", "temperature", "soc", "soh"):
        if any(name in account.columns for account in accounts):
            for account in (x for x in accounts if name not in x.columns):
                account.warn(f"This file has no {name}, unlike others; it is NaN here.")

    # Sorted levels, as pandas makes them, keep sort_index and slicing right.
    rank, labels = pd.factorize(pd.Index(_distinct_labels(read)), sort=True)
    ranks = np.split(
        rank.astype(np.int32), np.cumsum([len(part.runs.labels) for part in parts])
    )
    for account, own in zip(accounts, ranks, strict=False):
        account.runs = labels[own].tolist()
    codes = [own[part.runs.codes] for part, own in zip(parts, ranks, strict=False)]
    ticks, clock = _factorize(np.concatenate([part.clock for part in parts]))
    frames = [part.columns for part in parts]
    log = frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)
    log.index = pd.MultiIndex(
        levels=[labels, clock],
        codes=[np.concatenate(codes), ticks],
        names=["run", parts[0].axis],
        verify_integrity=False,
    )
    return log


def _factorize(clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct times. Most logs are in order, and need no hash table."""
    if np.all(clock[1:] > clock[:-1]):
        return np.arange(len(clock), dtype=np.int32), clock
    if np.all(clock[1:] >= clock[:-1]):
        is_new = np.append(True, clock[1:] > clock[:-1])
        return np.cumsum(is_new) - 1, clock[is_new]
    return pd.factorize(clock, sort=True)


def _distinct_labels(read: list[tuple[Source, Part, Account]]) -> list[object]:
    """Label every file's runs so that no two files share one."""
    stems = Counter(source.stem for source, _, _ in read)
    counts = Counter(str(x) for _, part, _ in read for x in part.runs.labels)
    labels: list[object] = []
    taken = set(counts)
    for source, part, account in read:
        prefix = source.stem if stems[source.stem] == 1 else printable(str(source.path))
        for label in part.runs.labels:
            if counts[str(label)] > 1:
                own = part.runs.column is not None
                named = str(label).replace(source.stem, prefix, 1)
                base = f"{prefix}/{label}" if own else named
                label, copy = base, 1
                while label in taken:
                    label, copy = f"{base} ({copy})", copy + 1
                taken.add(label)
                if own:
                    account.warn(
                        "Another file uses the same run labels, so these now start "
                        f"with {prefix + '/'!r}."
                    )
            labels.append(label)
    mixed = len(set(map(type, labels))) > 1
    return [str(label) for label in labels] if mixed else labels
