from ._hybrid import HybridSOC as HybridSOC
from ._soh import SOHRegressor as SOHRegressor
