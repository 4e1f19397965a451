"""The built-in models, by the names that files store."""

from .components import UnobservedComponents
from .counts import NegativeBinomialRegression, PoissonRegression
from .egarch import EGARCH
from .garch import GARCH
from .linear import LinearRegression
from .logit import Logit
from .stochastic import StochasticVolatility
from .switching import MarkovSwitching

_SERIES = (EGARCH, GARCH, MarkovSwitching, StochasticVolatility, UnobservedComponents)
_REGRESSIONS = (LinearRegression, Logit, NegativeBinomialRegression, PoissonRegression)
BUILT_IN = {kind.__name__: kind for kind in _SERIES + _REGRESSIONS}
