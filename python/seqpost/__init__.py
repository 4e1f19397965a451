"""Bayesian inference by the sequential posterior simulator of Durham and Geweke (2013)."""

import importlib as _importlib
import typing as _typing

from ._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from . import datasets as datasets
    from ._errors import DeviceError as DeviceError
    from ._errors import InputError as InputError
    from ._errors import SeqpostError as SeqpostError
    from ._estimate import Estimate as Estimate
    from ._models.check import check_model as check_model
    from ._models.counts import NegativeBinomialRegression as NegativeBinomialRegression
    from ._models.counts import PoissonRegression as PoissonRegression
    from ._models.egarch import EGARCH as EGARCH
    from ._models.garch import GARCH as GARCH
    from ._models.linear import LinearRegression as LinearRegression
    from ._models.logit import Logit as Logit
    from ._models.model import Model as Model
    from ._models.python import PythonModel as PythonModel
    from ._models.register import register_model as register_model
    from ._models.regression_priors import GPrior as GPrior
    from ._models.regression_priors import NormalGamma as NormalGamma
    from ._reading.returns import read_returns as read_returns
    from ._results.compare import Comparison as Comparison
    from ._results.compare import compare as compare
    from ._results.fit import Fit as Fit
    from ._sampler.design import Design as Design
    from ._sampler.many import sample_many as sample_many
    from ._sampler.sample import sample as sample
    from ._settings import Settings as Settings
    from ._storage.load import load as load

# Names are imported on first use, so that `seqpost --help` does not wait for SciPy and pandas.
_HOMES = {
    "Comparison": "_results.compare",
    "Design": "_sampler.design",
    "DeviceError": "_errors",
    "EGARCH": "_models.egarch",
    "Estimate": "_estimate",
    "Fit": "_results.fit",
    "GARCH": "_models.garch",
    "GPrior": "_models.regression_priors",
    "InputError": "_errors",
    "LinearRegression": "_models.linear",
    "Logit": "_models.logit",
    "Model": "_models.model",
    "NegativeBinomialRegression": "_models.counts",
    "NormalGamma": "_models.regression_priors",
    "PoissonRegression": "_models.counts",
    "PythonModel": "_models.python",
    "SeqpostError": "_errors",
    "Settings": "_settings",
    "check_model": "_models.check",
    "compare": "_results.compare",
    "load": "_storage.load",
    "read_returns": "_reading.returns",
    "register_model": "_models.register",
    "sample": "_sampler.sample",
    "sample_many": "_sampler.many",
}

__all__ = [*_HOMES, "datasets"]


def __getattr__(name: str) -> _typing.Any:
    if name == "datasets":
        return _importlib.import_module(".datasets", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'seqpost' has no attribute {name!r}")
    value = getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
