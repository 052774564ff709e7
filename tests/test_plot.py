import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from skbattery import plot
from tests.support import data, fitted


def axes(*shape):
    return Figure().subplots(*shape)


def test_a_million_rows_are_thinned_without_losing_a_spike():
    y = pd.Series(np.linspace(1, 0, 10**6), pd.Index(np.arange(10**6), name="time"))
    estimate = y.to_numpy() + 0.07 * (y.index == 654_321)
    top, bottom = plot.plot_soc(
        y, estimate, interval=np.c_[y - 0.01, y + 0.01], ax=axes(2)
    )
    hours, error = bottom.lines[-1].get_data()
    assert len(hours) < 10_000
    assert (hours[error.argmax()], error.max()) == pytest.approx((654_321 / 3600, 7))
    assert (top.get_ylabel(), bottom.get_xlabel()) == ("SOC (%)", "Time (h)")


def test_soh_is_drawn_in_order_and_in_percent_with_the_end_of_life():
    _, y = data("SOHRegressor")
    shuffled = y.sample(frac=1, random_state=0)
    reference, estimate, end = plot.plot_soh(shuffled, shuffled - 0.01, ax=axes()).lines
    drawn = reference.get_ydata()
    assert np.isnan(drawn).sum() == 4
    assert_allclose(drawn[~np.isnan(drawn)], 100 * y)
    assert_allclose(estimate.get_ydata(), drawn - 1)
    assert end.get_ydata()[0] == 80


def test_discharges_are_drawn_against_charge():
    X, y = data("VoltageForecaster")
    lines = plot.plot_discharge(X, y, y + 0.1, ax=axes()).lines
    assert len(lines) == 10
    assert_allclose([line.get_xdata()[-1] for line in lines], 2.9, rtol=0.05)


def test_scores_are_drawn_best_first_without_failures():
    table = pd.DataFrame({"rmse": [2.0, np.nan, 1.0]}, ["b", "failed", "$a$"])
    assert [
        bar.get_width() for bar in plot.plot_comparison(table, ax=axes()).patches
    ] == [1, 2]
    assert [text.get_text() for text in plot.plot_stress(table, ax=axes()).texts] == [
        "2",
        "nan",
        "1",
    ]


def test_fitted_models_are_drawn_from_their_attributes():
    svr, dnn, kalman = map(fitted, ["PSOSVR", "DNNRegressor", "KalmanSOC"])
    assert_allclose(
        plot.plot_convergence(svr, ax=axes()).lines[1].get_ydata(), svr.convergence_
    )
    star = plot.plot_search_surface(svr, ax=axes()).lines[0].get_xydata()
    assert_allclose(star, [list(svr.best_params_.values())])
    assert_allclose(
        plot.plot_loss(dnn, ax=axes()).lines[0].get_ydata(), dnn.loss_curve_
    )
    ocv, _ = plot.plot_circuit(kalman, ax=axes(1, 2))
    assert ocv.lines[0].get_ydata()[30] == pytest.approx(
        kalman.circuit_.parameters(0.5)["ocv"][0]
    )
    network, cell = (
        fitted("CNNBiLSTMAttentionRegressor"),
        data("SOHRegressor")[0].loc["cell_00"],
    )
    image = plot.plot_attention(network, cell, ax=axes()).images[0].get_array()
    assert_allclose(image[0], network.attention_weights(cell)["lag_0"])
    with pytest.raises(ValueError, match="has no loss_curve_"):
        plot.plot_loss(svr, ax=axes())


def test_cells_are_drawn_against_the_median_with_the_outliers_named():
    index = pd.Index(360.0 * np.arange(11), name="time")
    socs = {f"soc_{k}": np.linspace(0.9, 0.3, 11) + k / 1000 for k in range(1, 10)}
    cells = pd.DataFrame(socs, index).assign(soc=0.5, soc_10=np.nan)
    cells["soc_1"] -= 0.05
    ax = plot.plot_cells(cells[::-1], ax=axes())
    assert ax.get_legend_handles_labels()[1] == ["cell 1: -5.4 on average"]
    assert_allclose(ax.lines[-1].get_data(), [np.linspace(0, 1, 11), np.full(11, -5.4)])
    summary = pd.DataFrame({"flag": ["", "leak"]}, [1, 2])
    ax = plot.plot_cells(cells, summary, ax=axes())
    assert ax.get_legend_handles_labels()[1] == ["cell 2: leak"]
