"""The registration of models/dcc.cu."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqpost import _core
from seqpost._data.labels import by_name
from seqpost._data.series import finite_column, reading_options
from seqpost._ground.errors import InputError, one_of
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands, HasResiduals
from seqpost._model.compiled import Compiled, CompiledModel, Variants
from seqpost._model.scaling import mean_scale, scaling_rows, typical_size
from seqpost._model.several_series import SeveralSeries
from seqpost._native.hardware import cpu
from seqpost._priors.names import element_names
from seqpost._priors.prior import Prior
from seqpost._priors.reading import overridden
from seqpost._priors.terms import CORRELATION, DIRICHLET, Term, scalar
from seqpost._readers.several import read_series

_MOST_SERIES, _FEWEST_ROWS, _MOST_STATE_VALUES = 30, 20, 1 << 24
_KINDS = ("mu", "omega", "alpha", "beta", "gamma")


class _DCC(SeveralSeries, HasResiduals):
    source = Variants("dcc")
    is_return = True
    cdf_particles = 128

    @property
    def most_evaluations(self) -> int:  # type: ignore[override]
        count = len(self.outcomes)
        return int(Compiled.most_evaluations / (count + count**3 / 80))

    def local_rows(self) -> np.ndarray:
        return np.array(["[" in name for name in self.prior.theta_names])

    def reported(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        found, names = {k: v for k, v in natural.items() if not k.startswith("R[")}, self.outcomes
        for i, j in zip(*np.triu_indices(len(names) * ("R[0,0]" in natural), 1), strict=True):
            found[f"R[{names[i]},{names[j]}]"] = natural[f"R[{i},{j}]"]
        return found

    def _states(self, theta: Floats) -> Iterator[Floats]:
        """Before each observation: the variances, and then Q's lower triangle."""
        engine, likelihood = self.at(theta, cpu(1), "double")
        for t in range(self.size):
            # A trace of no observations leaves the first state.
            likelihood.advance(max(t - 1, 0), t)
            yield engine.read(_core.Array.current, len(theta) + len(_core.CloudRow), self.states())[
                :, 0
            ]

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        names, draws = self.outcomes, max(_MOST_STATE_VALUES // (self.size * self.states()), 32)
        variances, q = np.split(
            np.stack(list(self._states(theta[:, :draws])), axis=1), [len(names)]
        )
        found = {
            f"volatility[{name}]": Bands(np.sqrt(h))
            for name, h in zip(names, variances, strict=True)
        }
        for i, j in zip(*np.triu_indices(len(names) * (len(q) > 1), 1), strict=True):
            own, other = q[i * (i + 3) // 2], q[j * (j + 3) // 2]
            found[f"correlation[{names[i]},{names[j]}]"] = Bands(
                q[j * (j + 1) // 2 + i] / np.sqrt(own * other)
            )
        return found

    def residuals(self, theta: Floats) -> Floats:
        """(size, series, draws)."""
        p, count = self.natural(theta := theta[:, :128]), len(self.outcomes)
        means = np.array([p.get(f"mu[{name}]", 0 * theta[0]) for name in self.outcomes])
        return np.asarray(
            (self.rows[..., None] - means) / np.sqrt([s[:count] for s in self._states(theta)])
        )


def _by_series(prior: Any, names: list[str]) -> Any:
    """A kind, or a tuple of kinds such as ("alpha", "beta"), stands for each series' own."""
    if not isinstance(prior, Mapping):
        return prior
    whole, own = dict[Any, Any](), {}
    for key, law in prior.items():
        kinds = key if isinstance(key, tuple) else (key,)
        if all(kind in _KINDS for kind in kinds):
            keys = [tuple(f"{kind}[{name}]" for kind in kinds) for name in names]
            whole |= dict.fromkeys((k if len(k) > 1 else k[0] for k in keys), law)
        else:
            own[key] = law
    return whole | own


class DCC(CompiledModel):
    """GARCH(1,1) margins with dynamic conditional correlations, all estimated jointly.

    Args:
        Y: returns, with a column for each series.
        errors: "t" for a multivariate Student-t of unit variance, or "normal".
        dynamic: if not, the correlations are constant.
        asymmetric: falls raise variances, by gamma, and correlations, by g.
        mean: estimate each series' mean; if not, it is zero.
        target: fix R from the whole sample, which looks ahead, but leaves far fewer parameters.
        initial_variance: of each series before the sample. By default it is that of the first rows.
            "sample" is the whole sample's mean squared error, which looks ahead.
        prior: by name, such as "omega[AAPL]", or by kind: "mu", "omega", ("alpha", "beta"), "gamma",
            ("a", "b"), "g", "nu" and "R".
    """

    __module__ = "seqpost"
    _kind = _DCC

    def __init__(
        self,
        Y: Any,
        errors: str = "t",
        dynamic: bool = True,
        asymmetric: bool = False,
        mean: bool = True,
        target: bool = False,
        initial_variance: Any = None,
        prior: Any = None,
    ) -> None:
        model = self._inner = _DCC()
        is_t = one_of("errors", errors, ("normal", "t")) == "t"
        (y,), dates, names = read_series(Y, "a DCC", _FEWEST_ROWS)
        if len(names) > _MOST_SERIES:
            raise InputError(f"a DCC takes up to {_MOST_SERIES} series, not {len(names)}")
        model.set_data(y, dates)
        model.options = reading_options(Y) | {"series": names}
        model.name = f"{'a' * bool(asymmetric)}{'dcc' if dynamic else 'ccc'}_{errors}"
        model.entry = model.source.entry(
            len(names), is_t, *map(bool, (dynamic, asymmetric, mean, target))
        )
        model.warnings = model.gap_warnings(0) + tuple(
            f"{name} looks like prices, and a DCC is for returns."
            for name, x in zip(names, y.T, strict=True)
            if x.min() > 0
        )
        before = _before_the_sample(y, names, initial_variance)
        model.constants = tuple(np.append(before, _target(y) if target else []).tolist())
        model.options["notes"] = notes = []
        if target:
            notes.append(
                "R is fixed from the whole sample, so it looks ahead: log ML, scores and "
                "backtests are flattered."
            )
        if isinstance(initial_variance, str):
            notes.append(
                "The first variances are the whole sample's, so the first scores look ahead."
            )

        terms, scaled = list[Term](), list[Term]()
        for name, values in zip(names, y.T, strict=True):
            own = [scalar(f"mu[{name}]", "norm", scale=mean_scale(values))] * bool(mean)
            median = 0.05 * typical_size(values) ** 2
            own.append(scalar(f"omega[{name}]", "lognorm", scale=median, s=2.0))
            scaled += own
            terms += [*own, _on_a_triangle(f"alpha[{name}]", f"beta[{name}]")]
            terms += [scalar(f"gamma[{name}]", "halfnorm", scale=0.2)] * bool(asymmetric)
        terms += [_on_a_triangle("a", "b"), scalar("g", "halfnorm", scale=0.05)][
            : bool(dynamic) * (1 + bool(asymmetric))
        ]
        terms += [scalar("nu", "expon", 2.0, 10.0)] * is_t
        terms += [Term(element_names("R", (len(names),) * 2), CORRELATION, {"eta": 1.0})] * (
            not target
        )
        model.prior = Prior(overridden(terms, _by_series(prior, names)))
        for term in (term for term in model.prior.terms if term.is_scalar):
            least = {"omega": 0, "alpha": 0, "beta": 0, "a": 0, "b": 0, "nu": 2}.get(
                term.names[0].partition("[")[0], -np.inf
            )
            if term.support[0] < least:
                raise InputError(f"the prior of {term.names[0]} must keep above {least}")
        seen = max(scaling_rows(values).stop for values in y.T)
        model.note_scaling(scaled, set(model.prior.names), seen)
        if initial_variance is None:
            used = model.options.get("scaled", {"names": []})["names"]
            model.options["scaled"] = {"names": [*used, "the first variances"], "rows": seen}


def _before_the_sample(y: Floats, names: list[str], given: Any) -> Floats:
    """For each series: a mean, a variance, and whether the error of that mean adds to it."""
    if isinstance(given, str):
        one_of("initial_variance", given, ("sample",))
        return np.column_stack([y.mean(axis=0), y.var(axis=0), np.ones(len(names))])
    if given is None:
        variances = np.array([typical_size(values) ** 2 for values in y.T])
    else:
        variances = finite_column(
            np.ravel(by_name(given, names, "initial_variance")), "initial_variance"
        )
        if len(variances) not in (1, len(names)) or variances.min() <= 0:
            raise InputError("initial_variance must be a positive number, or one for each series")
    before = np.zeros((len(names), 3))
    before[:, 1] = variances
    return before


def _on_a_triangle(*names: str) -> Term:
    return Term(names, DIRICHLET, {"alpha": [1.0, 1.0, 1.0]})


def _target(y: Floats) -> Floats:
    """The correlations of the returns, each over its own exponentially weighted SD."""
    errors = pd.DataFrame(y - y.mean(axis=0))
    usual = (errors**2).mean()
    recent = (
        pd.concat([usual.to_frame().T, errors**2])
        .ewm(alpha=0.06, adjust=False)
        .mean()
        .to_numpy()[:-1]
    )
    return np.asarray(
        np.corrcoef((errors.to_numpy() / np.sqrt(0.9 * recent + 0.1 * usual.to_numpy())).T)
    )
