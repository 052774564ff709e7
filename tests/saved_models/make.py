"""Save a model of each kind in today's format: ``python -m tests.saved_models.make``.

Files that exist are left alone, since they stand for models that users hold.
"""

from pathlib import Path

import joblib
from sklearn.base import clone

from skbattery._base import FORMAT
from skbattery.ensemble import HybridSOC
from skbattery.forecasting import VoltageForecaster
from tests.support import ESTIMATORS, answer, data, small

FOLDER = Path(__file__).parent


def models():
    """Yield each estimator, with the library's own inside it where it holds another."""
    for name in ESTIMATORS:
        model = small(name)
        if name == "HybridSOC":
            model = HybridSOC(circuit=model.circuit, random_state=0)
        if name == "VoltageForecaster":
            model = VoltageForecaster(small("RecurrentRegressor"), random_state=0)
        yield name, clone(model)


def main():
    folder = FOLDER / f"format_{FORMAT}"
    folder.mkdir(exist_ok=True)
    for name, model in models():
        if (path := folder / f"{name}.joblib").exists():
            continue
        X, y = data(name)
        model.fit(X, y)
        rows = X[:30]
        saved = {
            "model": model,
            "X": rows.to_dict("tight"),
            "answer": answer(model, rows),
        }
        if hasattr(model, "predict_interval"):
            saved["interval"] = model.predict_interval(rows)
        if hasattr(model, "stream"):
            saved["stream"] = model.stream()
            for row in rows.reset_index("time")[:-1].to_dict("records"):
                saved["stream"].update(**row)
        joblib.dump(saved, path, compress=9)


if __name__ == "__main__":
    main()
