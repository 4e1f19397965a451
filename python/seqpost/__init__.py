"""Bayesian inference by the sequential posterior simulator of Durham and Geweke (2013)."""

import lazy_loader as _lazy_loader

# The names in __init__.pyi are imported on first use, so that `seqpost --help` is quick.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
