from . import base as base
from . import datasets as datasets
from . import ensemble as ensemble
from . import exceptions as exceptions
from . import export as export
from . import forecasting as forecasting
from . import health as health
from . import io as io
from . import metrics as metrics
from . import model_selection as model_selection
from . import neural as neural
from . import physics as physics
from . import plot as plot
from . import preprocessing as preprocessing
from . import svm as svm

__version__: str
