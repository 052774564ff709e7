from ._compare import compare as compare
from ._early_life_split import EarlyLifeSplit as EarlyLifeSplit
from ._pso_search import PSOSearchCV as PSOSearchCV
from ._run_kfold import RunKFold as RunKFold
from ._stress import stress_test as stress_test
