"""scikit-learn estimators for a battery's charge, health and discharge curve."""

import lazy_loader

__version__ = "0.4.0"

# Every package loads its names on first use, so that nobody waits for torch or
# matplotlib without needing them. The .pyi file beside each lists the names.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
