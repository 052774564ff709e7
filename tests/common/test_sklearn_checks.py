import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.support import ESTIMATORS, tiny


def expected_failures(estimator):
    name = type(estimator).__name__
    if not hasattr(estimator, "sample_period") or name == "OCVLookup":
        return {}
    reason = "A bare array is one run, and a row's answer depends on the rows before."
    return {
        "check_methods_sample_order_invariance": reason,
        "check_methods_subset_invariance": reason,
    }


@pytest.mark.filterwarnings("ignore::skbattery.exceptions.DataWarning")
@parametrize_with_checks(
    [tiny(name) for name in ESTIMATORS], expected_failed_checks=expected_failures
)
def test_scikit_learn_check(estimator, check):
    check(estimator)
