"""Subclasses as a user of the first release wrote them. Saved models name them."""

from skbattery.ensemble import SOHRegressor
from skbattery.physics import KalmanSOC


class OwnFilter(KalmanSOC):
    """It has parameters of its own, and knows of none that were added later."""

    def __init__(self, reserve=0.05):
        self.reserve = reserve
        self.circuit = self.initial_soc = self.sample_period = None

    def predict(self, X):
        return super().predict(X) - self.reserve


class OwnSOH(SOHRegressor):
    pass
