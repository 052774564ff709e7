from ._hybrid import HybridSOC as HybridSOC
from ._pack import PackSOC as PackSOC
from ._soh import SOHRegressor as SOHRegressor
