"""Drive cycles of an LG HG2 cell, from McMaster University."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError
from ._download import Archive, Location, load_matlab_files

_ARCHIVE = Archive(
    "https://data.mendeley.com/public-files/datasets/cp3473x7xv/files/"
    "ad7ac5c9-2b9e-458a-a91f-6f3da449bdfb/file_downloaded",
    "lg_hg2.zip",
)
_FILES = r"(\d+_TEST_LGHG2@|TRAIN_LGHG2@|LGHG2_Min_Max).*\.mat"
_SIGNALS = ["voltage", "current", "temperature"]
_AMBIENTS = np.array([-10, 0, 10, 25])
# The authors' scaling, for a copy of the archive that lacks their Min_Max file.
_RANGE = {
    "Min": [2.7964548, -18.09715374, -10.30473094],
    "Max": [4.23207256, 5.99961, 26.81543],
}


def fetch_lg_hg2(
    source: Location | None = None,
    *,
    data_home: Location | None = None,
    download_if_missing: bool = True,
    verbose: int = 1,
) -> pd.DataFrame:
    """Load drive cycles of a 3 Ah LG HG2 cell at -10, 0, 10 and 25 °C, with SOC.

    These are the authors' prepared training and test files [1]_, at 1 Hz and scaled
    back to physical units. The data is under CC BY 4.0.

    Parameters
    ----------
    source : path or URL, optional
        The archive, a folder that holds its files, or a mirror's address. By default,
        the cached archive, or else its public address.
    data_home : path, optional
        The cache. By default, the folder ``skbattery`` in the user's cache folder.
    download_if_missing : bool, default=True
        If False, raise an error that says which file to put where.
    verbose : int, default=1
        Show a progress bar on stderr while downloading.

    Returns
    -------
    log : DataFrame
        Indexed by ``run`` and ``time`` (s), with ``voltage`` (V), ``current`` (A),
        ``temperature`` (°C) and the label ``soc``, which is 1 + Ah / 3. ``profile``,
        ``ambient`` (°C) and ``split`` ("train" or "test") describe a run, and are
        not inputs. The training file is cut into runs where its recordings join.

    References
    ----------
    .. [1] Kollmeyer, Vidal, Naguib and Skells (2020). :doi:`10.17632/cp3473x7xv.3`

    Examples
    --------
    >>> from skbattery.datasets import fetch_lg_hg2
    >>> log = fetch_lg_hg2()  # doctest: +SKIP
    >>> train = log[log["split"] == "train"]  # doctest: +SKIP
    """
    path = _ARCHIVE.locate(source, data_home, download_if_missing, bool(verbose))
    files = dict(load_matlab_files(path, _FILES))
    scaling = next((files[x] for x in files if "min_max" in x.lower()), _RANGE)
    train = [name for name in sorted(files) if name.upper().startswith("TRAIN")]
    # One training file holds all the temperatures, and so repeats any others.
    train = [name for name in train if "_to_" in name][:1] or train
    test = [name for name in sorted(files) if "_TEST_" in name.upper()]
    if not train + test:
        raise DataError(
            f"{path} holds none of the prepared files, such as "
            f"TRAIN_LGHG2@n10degC_to_25degC_Norm_5Inputs.mat. Get {_ARCHIVE.url}; "
            "read_log reads the raw CSV files."
        )

    runs: dict[str, pd.DataFrame] = {}
    for name in train:
        for run in _cut_at_joints(_unscale(name, files[name], scaling)):
            # The cell only heats itself, so its coolest readings tell the chamber's.
            ambient = _nearest_ambient(run["temperature"].quantile(0.1))
            runs[f"Train{len(runs) + 1}_{ambient}C"] = run.assign(
                profile="Mixed+Charge", ambient=ambient, split="train"
            )
    for name in test:
        run = _unscale(name, files[name], scaling)
        stated = re.search(r"@(n?\d+)deg", name)
        ambient = int(stated[1].replace("n", "-")) if stated else 25
        runs[f"Test_{ambient}C"] = run.assign(
            profile="UDDS+LA92+US06+Charge", ambient=ambient, split="test"
        )
    timed = {x: run.set_axis(np.arange(float(len(run)))) for x, run in runs.items()}
    return pd.concat(timed, names=["run", "time"])


def _unscale(name: str, variables: dict[str, Any], scaling: Any) -> pd.DataFrame:
    try:
        low, high = (np.ravel(scaling[end])[:3] for end in ("Min", "Max"))
        signals = np.asarray(variables["X"])[:3].T * (high - low) + low
        return pd.DataFrame(signals, columns=_SIGNALS).assign(soc=variables["Y"])
    except (KeyError, ValueError, IndexError, TypeError) as error:
        raise DataError(
            f"{name} does not hold the inputs X and the labels Y as published. Get it "
            f"again from {_ARCHIVE.url}"
        ) from error


def _cut_at_joints(table: pd.DataFrame) -> list[pd.DataFrame]:
    """Cut where SOC or temperature moves more in a second than the cell's can."""
    joint = (table["soc"].diff().abs() > 0.005) | (
        table["temperature"].diff().abs() > 4
    )
    return [run for _, run in table.groupby(joint.cumsum())]


def _nearest_ambient(temperature: float) -> int:
    return int(_AMBIENTS[np.abs(_AMBIENTS - temperature).argmin()])
