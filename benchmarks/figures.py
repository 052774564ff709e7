"""Draw the manual's pictures of real data, into doc/images."""

import warnings
from pathlib import Path

import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from skbattery.exceptions import DataWarning
from skbattery.physics import CoulombCounter, KalmanSOC
from skbattery.plot import plot_states
from skbattery.plot._style import BLUE, GREY, ORANGE, finish
from skbattery.preprocessing import differential_voltage, incremental_capacity

from ._common import SIGNALS, data_file, load_split
from ._firmware import lives

IMAGES = Path(__file__).parents[1] / "doc" / "images"
OFFSET = 0.2  # A

warnings.filterwarnings("ignore", category=DataWarning)


def life() -> None:
    """The states of a cell that was fitted when young."""
    table = pd.read_parquet(data_file("aged_random.parquet"))
    train, test = (table[table["split"] == split] for split in ("train", "test"))
    model = KalmanSOC().fit(train[["run", "time", *SIGNALS]], train["soc"])
    figure = Figure((8, 6), layout="constrained")
    axes = plot_states(
        model.predict_states(lives(test)), ax=figure.subplots(4, sharex=True)
    )
    days = (test["life_time"] - test["life_time"].min()) / 86_400
    axes[1].plot(
        days[::100], test["capacity"][::100], "--", color=GREY, label="measured"
    )
    axes[1].legend(frameon=False)
    figure.savefig(IMAGES / "life.png", dpi=100)


def idea() -> None:
    """Counting and the filter, under a sensor's offset."""
    train, (X, y) = load_split("lg_hg2")
    X, y = X.loc["Test_25C"][:16_000], y.loc["Test_25C"][:16_000]
    X, hours = X.assign(current=X["current"] + OFFSET), (X.index - X.index[0]) / 3600
    states = KalmanSOC().fit(*train).predict_states(X, confidence=0.9)
    counted = CoulombCounter(initial_soc=y.iloc[0]).fit(*train).predict(X)
    figure = Figure((8, 4.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    top.plot(hours, 100 * counted, color=ORANGE, label="counting charge")
    top.plot(hours, 100 * states["soc"], color=BLUE, label="KalmanSOC")
    top.plot(hours, 100 * y, "--", color=GREY, label="truth")
    bottom.plot(hours, states["current_offset"], color=BLUE)
    bottom.axhline(OFFSET, linestyle="--", color=GREY)
    finish(top, "", "SOC (%)").legend(frameon=False)
    finish(bottom, "Time (h)", "Sensor offset (A)")
    figure.savefig(IMAGES / "filter.png", dpi=100)


def slopes() -> None:
    """dQ/dV and dV/dQ of one cell's slow charges, over its life."""
    log = pd.read_parquet(data_file("curves/p45b_checkups.parquet"))
    figure = Figure((9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for ax, slope in (left, incremental_capacity), (right, differential_voltage):
        for (_, cycle), curve in slope(log).iterrows():
            ax.plot(curve, color=colormaps["viridis"](cycle / 900), lw=1, label=cycle)
    finish(left, "Voltage (V)", "dQ/dV (Ah/V)").set_xlim(3.0, 4.2)
    finish(right, "Charge (Ah)", "dV/dQ (V/Ah)").set_ylim(0, 0.8)
    left.legend(title="Cycle", frameon=False, ncols=2, fontsize="small")
    figure.savefig(IMAGES / "slopes.png", dpi=100)


PARTS = {"life": life, "idea": idea, "slopes": slopes}
