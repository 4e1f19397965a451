"""The built-in models, by the names that files store."""

from seqpost._families.dsge.model import DSGE
from seqpost._families.regression.outcomes.censored import Survival, Tobit
from seqpost._families.regression.outcomes.counts import (
    NegativeBinomialRegression,
    PoissonRegression,
)
from seqpost._families.regression.outcomes.linear import LinearRegression
from seqpost._families.regression.outcomes.logit import Logit
from seqpost._families.regression.outcomes.ordered import OrderedLogit, OrderedProbit
from seqpost._families.regression.outcomes.probit import Probit
from seqpost._families.state_space.components import UnobservedComponents
from seqpost._families.state_space.switching import MarkovSwitching
from seqpost._families.state_space.varying import TimeVaryingRegression
from seqpost._families.var.model import VAR
from seqpost._families.volatility.dcc import DCC
from seqpost._families.volatility.egarch import EGARCH
from seqpost._families.volatility.garch import GARCH
from seqpost._families.volatility.stochastic import StochasticVolatility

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
