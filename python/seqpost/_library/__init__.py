"""The built-in models, by the names that files store."""

from .counts import NegativeBinomialRegression, PoissonRegression
from .egarch import EGARCH
from .garch import GARCH
from .linear import LinearRegression
from .logit import Logit

_ALL = (EGARCH, GARCH, LinearRegression, Logit, NegativeBinomialRegression, PoissonRegression)
BUILT_IN = {kind.__name__: kind for kind in _ALL}
