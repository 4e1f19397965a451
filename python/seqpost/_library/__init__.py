"""The built-in models, by the names that files store."""

from .censored import Survival, Tobit
from .components import UnobservedComponents
from .counts import NegativeBinomialRegression, PoissonRegression
from .dcc import DCC
from .dsge import DSGE
from .egarch import EGARCH
from .garch import GARCH
from .linear import LinearRegression
from .logit import Logit
from .ordered import OrderedLogit, OrderedProbit
from .probit import Probit
from .stochastic import StochasticVolatility
from .switching import MarkovSwitching
from .var import VAR
from .varying import TimeVaryingRegression

_SERIES = (
    DSGE,
    TimeVaryingRegression,
    DCC,
    VAR,
    EGARCH,
    GARCH,
    MarkovSwitching,
    StochasticVolatility,
    UnobservedComponents,
)
_REGRESSIONS = (LinearRegression, Logit, NegativeBinomialRegression, PoissonRegression)
_LIMITED = (OrderedLogit, OrderedProbit, Probit, Survival, Tobit)
BUILT_IN = {kind.__name__: kind for kind in _SERIES + _REGRESSIONS + _LIMITED}
