"""The measures of error, and the scorer, that scikit-learn lacks."""

from ._errors import errors_by, settling_time, share_within
from ._scorer import target_scorer

__all__ = ["errors_by", "settling_time", "share_within", "target_scorer"]
