"""The filter that models of saved formats 1 and 2 were fitted for. It is frozen.

It only keeps those models' answers: nothing is fitted for it, and the present filter
uses none of it. Its twin in C is in ``export/c/legacy``.
"""

from ._engine import LegacyEngine
from ._model import HISTORY, STATES
