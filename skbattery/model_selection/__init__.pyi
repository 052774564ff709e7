from ._compare import compare as compare
from ._pso_search import PSOSearchCV as PSOSearchCV
from ._split import EarlyLifeSplit as EarlyLifeSplit
from ._split import RunKFold as RunKFold
from ._stress import stress_test as stress_test
