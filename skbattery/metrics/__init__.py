"""The measures of error that scikit-learn lacks."""

from ._errors import errors_by, settling_time, share_within

__all__ = ["errors_by", "settling_time", "share_within"]
