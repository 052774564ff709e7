"""The unit of an ``soc`` column, which the data contract finds."""

from .._contract import find_soc_scale as find_soc_scale
