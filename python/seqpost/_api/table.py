"""Puts fits side by side, as a journal prints them."""

from collections.abc import Mapping

from seqpost._ground.errors import InputError, number_between, one_of, whole_number
from seqpost._results.side_by_side import Table, tabulate

from .fit import Fit, inner_fit

# A double has about sixteen digits, so more decimals would seldom mean anything.
_MOST_DIGITS = 12


def table(
    fits: Mapping[str, Fit],
    *,
    spread: str = "sd",
    level: float = 0.95,
    digits: int = 2,
    evidence: bool = True,
) -> Table:
    """Puts fits side by side: their parameters, log ML, probability, count of rows and failed checks.

    Args:
        fits: the fits, by the heading of each one's column. As for `compare`, they must be of the
            same data, and are taken as equally probable beforehand.
        spread: what stands under each mean: "sd" for the standard deviation, or "interval" for a
            central interval.
        level: the probability within that interval.
        digits: the fewest decimals. A row has more where its spread needs them.
        evidence: False leaves out log ML and the probabilities, so that the data may differ.

    Returns:
        A table that prints as text, and converts to LaTeX, Markdown, HTML, CSV or a DataFrame.

    Examples:
        >>> import seqpost as sp
        >>> penguins = sp.datasets.penguins()
        >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
        >>> table = sp.table({"(1)": sp.sample(model, seed=1)})
        >>> list(table.to_frame().index)
        ['Intercept', 'flipper_length', 'sigma2', 'log ML', 'probability', 'observations']
    """
    is_mapping = isinstance(fits, Mapping) and len(fits) > 0
    if not is_mapping or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("table takes a mapping of headings to fits, with at least one")
    one_of("spread", spread, ("sd", "interval"))
    level = number_between("level", level, 0, 1)
    return tabulate(
        {str(heading): inner_fit(fit) for heading, fit in fits.items()},
        level=level if spread == "interval" else None,
        digits=whole_number("digits", digits, 0, _MOST_DIGITS),
        with_evidence=evidence,
    )
