"""What `Fit.backtest` returns."""

from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from seqpost._results.backtest import risk_tests
from seqpost._results.display.series_figures import draw_backtest
from seqpost._results.display.summary import formatted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Backtest(pd.DataFrame):
    """A DataFrame of past risk: for each date, that of the next `horizon` steps, from earlier data.

    The columns are `value_at_risk` and `expected_shortfall`, each with its `_nse`; the `outcome`
    that followed; and whether its loss `exceeded` the value at risk. A portfolio also has its `pit`.

    Attributes:
        level: the tail probability.
        horizon: how many steps each loss is summed over.

    Examples:
        >>> import seqpost as sp
        >>> model = sp.GARCH(sp.datasets.sp500()[:250])
        >>> fit = sp.sample(model, groups=8, particles=256, seed=1)
        >>> record = fit.backtest(level=0.05, draws=1024)
        >>> bool(0.01 < record["exceeded"].mean() < 0.1)
        True
    """

    __module__ = "seqpost"

    _metadata: ClassVar[list[str]] = ["level", "horizon"]
    level: float
    horizon: int

    @property
    def tests(self) -> pd.DataFrame:
        """A table of tests, in which a small `p_value` counts against the model.

        Kupiec's tests the number of exceedances, Christoffersen's their clustering, and McNeil and
        Frey's their size. They use only stretches that do not overlap.
        """
        return risk_tests(self, self.level, self.horizon)

    def plot(self) -> "Figure":
        """Draws the outcomes against both measures of risk, and marks the exceedances.

        Returns:
            A Matplotlib figure.

        Examples:
            >>> import seqpost as sp
            >>> model = sp.GARCH(sp.datasets.sp500()[:250])
            >>> fit = sp.sample(model, groups=8, particles=256, seed=1)
            >>> fit.backtest(level=0.05, draws=1024).plot().savefig("backtest.png")
        """
        return draw_backtest(self, self.level, self.horizon)

    def __repr__(self) -> str:
        return f"{pd.DataFrame(self)!r}\n\n{formatted(self.tests).to_string()}"
