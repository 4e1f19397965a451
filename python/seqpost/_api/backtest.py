"""What `Fit.backtest` returns."""

from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from seqpost._results.backtest import risk_tests
from seqpost._results.display.paths import backtest_figure
from seqpost._results.display.summary import formatted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Backtest(pd.DataFrame):
    """A row for each date: the risk of the `horizon` steps from then on, from the data before it.

    The columns are `value_at_risk` and `expected_shortfall`, each with its `_nse`, `outcome` and
    `exceeded`.
    """

    __module__ = "seqpost"

    _metadata: ClassVar[list[str]] = ["level", "horizon"]
    level: float
    horizon: int

    @property
    def tests(self) -> pd.DataFrame:
        """Kupiec's, Christoffersen's and McNeil and Frey's, on stretches that do not overlap."""
        return risk_tests(self, self.level, self.horizon)

    def plot(self) -> "Figure":
        """The outcomes against both measures, with the exceedances marked."""
        return backtest_figure(self, self.level, self.horizon)

    def __repr__(self) -> str:
        return f"{pd.DataFrame(self)!r}\n\n{formatted(self.tests).to_string()}"
