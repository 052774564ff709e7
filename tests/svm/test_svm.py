import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import scale
from sklearn.svm import SVR

from skbattery._contract import as_log
from skbattery._numerics.folds import assign_folds
from skbattery.model_selection import RunKFold
from skbattery.svm import PSOSVR, RVMRegressor
from tests.support import data, rmse

X, y = (part[::3] for part in data(""))


@pytest.fixture(scope="module")
def svr():
    return PSOSVR(C=(0.1, 30), epsilon=(0.01, 0.3), cv=RunKFold(3), random_state=0).fit(
        X, y
    )


def test_predictions_equal_libsvms(svr):
    peer = SVR(**svr.best_params_).fit(scale(X), scale(y))
    assert_allclose(
        svr.predict(X), peer.predict(scale(X)) * y.std(ddof=0) + y.mean(), atol=1e-8
    )


def test_the_score_is_the_cross_validated_error_and_beats_the_default(svr):
    def error(**params):
        folds, scoring = RunKFold(3).split(X), "neg_root_mean_squared_error"
        return (
            y.std(ddof=0)
            * cross_val_score(
                SVR(**params), scale(X), scale(y), cv=folds, scoring=scoring
            ).mean()
        )

    # A race solves coarsely, which moves a score by up to 7 %.
    assert svr.best_score_ == pytest.approx(error(**svr.best_params_), rel=0.1)
    assert svr.best_score_ > 0.9 * error()


def test_the_history_is_consistent_and_ends_on_a_plateau(svr):
    results = svr.cv_results_
    assert svr.best_score_ == results["mean_test_score"].max() == svr.convergence_[-1]
    assert not np.isnan(results["split2_test_score"][svr.best_index_])
    assert np.isnan(results["split2_test_score"]).any()
    assert np.all(np.diff(svr.convergence_) >= 0)
    assert svr.n_iter_ < svr.max_iter


def test_with_no_race_each_particle_has_its_whole_cross_validated_error():
    cv = RunKFold(3)
    full = PSOSVR(race=False, n_particles=4, max_iter=2, cv=cv, random_state=0)
    results = full.fit(X, y).cv_results_
    for params, score in zip(
        results["params"], results["mean_test_score"], strict=True
    ):
        scores = cross_val_score(
            SVR(epsilon=full.epsilon, **params),
            scale(X),
            scale(y),
            cv=cv.split(X),
            scoring="neg_root_mean_squared_error",
        )
        assert score == pytest.approx(y.std(ddof=0) * scores.mean(), rel=1e-6)


def test_jobs_do_not_change_the_result(svr):
    assert_array_equal(
        clone(svr).set_params(n_jobs=2).fit(X, y).predict(X), svr.predict(X)
    )


def test_the_sample_is_in_proportion_and_the_folds_keep_runs_apart():
    log = as_log(data("")[0])
    rows = PSOSVR(max_samples=100, random_state=0)._sample(len(log))
    assert_allclose(
        np.bincount(log.run[rows]), 100 * np.bincount(log.run) / len(log), atol=2
    )
    folds = assign_folds(log, 3)
    assert [len(set(folds[run])) for run in log.runs()] == [1] * 6
    assert set(folds) == {0, 1, 2}


def test_the_rvm_is_sparse_and_finds_the_noise_of_tippings_sinc():
    rng = np.random.default_rng(0)
    x, grid = rng.uniform(-10, 10, (300, 1)), np.linspace(-9, 9, 200)[:, None]
    noisy = np.sinc(x[:, 0] / np.pi) + rng.normal(0, 0.1, 300)
    rvm = RVMRegressor(gamma=4).fit(x, noisy)
    mean, std = rvm.predict(grid, return_std=True)
    assert len(rvm.relevance_vectors_) < 20
    assert rmse(mean, np.sinc(grid[:, 0] / np.pi)) < 0.03
    assert_allclose(std, 0.1, rtol=0.15)
