import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import has_fit_parameter

from tests.support import ESTIMATORS, tiny


def expected_failures(estimator):
    name, failures = type(estimator).__name__, {}
    if hasattr(estimator, "sample_period") and name != "OCVLookup":
        reason = "A bare array is one run, and an answer depends on the rows before."
        failures["check_methods_sample_order_invariance"] = reason
        failures["check_methods_subset_invariance"] = reason
    if has_fit_parameter(estimator, "sample_weight") and name != "ELMRegressor":
        reason = (
            "Rows are drawn into batches or samples, so a weight is no exact repeat."
        )
        failures["check_sample_weight_equivalence_on_dense_data"] = reason
    return failures


@pytest.mark.filterwarnings("ignore::skbattery.exceptions.DataWarning")
@parametrize_with_checks(
    # The checks vary the number of columns, which a pretrained network has settled.
    [tiny(name) for name in ESTIMATORS if name != "FineTuner"],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_check(estimator, check):
    check(estimator)
