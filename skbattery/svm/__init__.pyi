from ._pso_svr import PSOSVR as PSOSVR
from ._rvm import RVMRegressor as RVMRegressor
