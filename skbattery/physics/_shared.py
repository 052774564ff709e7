"""The public classes that live further down, because the filter is built on them."""

from .._circuit import EquivalentCircuit
from .._filter import FilterEvent, SOCStream

__all__ = ["EquivalentCircuit", "FilterEvent", "SOCStream"]
