"""What `sensitivity` returns."""

import html
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.types import PathLike, Tree
from seqpost._results import sensitivity as display
from seqpost._results.abilities import Section
from seqpost._results.display.style import with_pyplot
from seqpost._results.same_fit import likelihood_key
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._storage import netcdf

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What a file calls one.
FILE_KIND = "sensitivity"


class Sensitivity(pd.DataFrame):
    """What `sensitivity` returns: a DataFrame with a row for each value of the prior's setting.

    Attributes:
        fits: the fits, by value. A file does not keep them.

    Examples:
        >>> import seqpost as sp
        >>> def model(g):
        ...     return sp.Logit.from_formula("vote ~ age", sp.datasets.election(), prior=sp.GPrior(g))
        >>> curve = sp.sensitivity(model, [0.5, 2.0], seed=1)
        >>> curve.fits[2.0].model.parameter_names
        ('Intercept', 'age')
    """

    __module__ = "seqpost"

    _metadata: ClassVar[list[str]] = ["fits", "_likelihoods"]
    fits: dict[Any, Any]
    # The `likelihood_key` of each distinct model on the curve, by which a report knows its own.
    _likelihoods: list[str]

    def plot(self) -> "Figure":
        """Draws the log Bayes factor along the values, with bars of two NSEs. With no rival, log ML.

        Returns:
            A Matplotlib figure.

        Examples:
            >>> import seqpost as sp
            >>> def model(g):
            ...     return sp.Logit.from_formula("vote ~ age", sp.datasets.election(), prior=sp.GPrior(g))
            >>> sp.sensitivity(model, [0.5, 2.0], seed=1).plot().savefig("curve.png")
        """
        return display.draw_curve(self, with_pyplot)

    def save(self, path: PathLike) -> None:
        """Writes the table and its warnings to one netCDF file, which `load` reads.

        Args:
            path: the file to write. Values that are neither numbers nor text are kept as text.

        Examples:
            >>> import seqpost as sp
            >>> def model(g):
            ...     return sp.Logit.from_formula("vote ~ age", sp.datasets.election(), prior=sp.GPrior(g))
            >>> sp.sensitivity(model, [0.5, 2.0], seed=1).save("curve.nc")
            >>> sp.load("curve.nc").index.tolist()
            [0.5, 2.0]
        """
        values = [v if isinstance(v, int | float) else str(v) for v in self.index.tolist()]
        tree = {"label": self.index.name, "values": values, "attrs": dict(self.attrs)}
        tree |= {"columns": self.to_dict("list"), "likelihoods": self._likelihoods}
        netcdf.write(path, FILE_KIND, tree)

    def __repr__(self) -> str:
        return "\n".join([display.with_errors(self).to_string(), *display.remarks(self)])

    def _repr_html_(self) -> str:
        remarks = (f"<p>{html.escape(line)}</p>" for line in display.remarks(self))
        return "\n".join([display.with_errors(self).to_html(), *remarks])


def make_curve(tree: Tree) -> Sensitivity:
    """Returns a curve, as yet with no fits, from the parts that a file's tree holds."""
    index = pd.Index(tree["values"], name=tree["label"], tupleize_cols=False)
    curve = Sensitivity(tree["columns"], index=index)
    curve.fits, curve.attrs = {}, tree["attrs"]
    curve._likelihoods = list(tree["likelihoods"])
    return curve


def sensitivity_sections(fit: InnerFit, curve: Any) -> list[Section]:
    """Returns what the argument `sensitivity` of `Fit.report` adds to the page."""
    if curve is None:
        return []
    if not isinstance(curve, Sensitivity):
        raise InputError(
            f"sensitivity must be what sp.sensitivity returned, not {type(curve).__name__}"
        )
    if likelihood_key(fit) not in curve._likelihoods:
        raise InputError(
            "sensitivity is a curve of another model or of other data, as after an update. Compute "
            "it again for this fit's model. If that differs only in its prior, put its own setting "
            "among the values"
        )
    return [display.report_section(curve)]
