"""The registration of models/var.cu."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from seqpost import _core
from seqpost._data.calendar import count_before, date_text, in_time_order
from seqpost._data.frames import as_pandas, column_names, rows_of
from seqpost._data.labels import by_name
from seqpost._data.series import reading_options, side_by_side
from seqpost._families.volatility.dcc import SeveralSeries
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.seeds import host_generator
from seqpost._ground.types import Floats, When
from seqpost._model.abilities import HasResiduals
from seqpost._model.compiled import Compiled, CompiledModel, Variants
from seqpost._model.hindsight import HasHindsight
from seqpost._model.rows import rows_to_come
from seqpost._model.scaling import regressor_spread
from seqpost._native.hardware import require_memory
from seqpost._priors.prior import Prior
from seqpost._readers.several import read_series

from .draws import Draws, System, own_errors
from .prior import Minnesota, hyperpriors, psi_of, psi_term, rows_for_scores

_MOST_COLUMNS, _MOST_BURST_ROWS, _FEWEST_ROWS = 250, 400, 8
# The prior variance of the constant, and of a regressor's effect for each of its standard deviations,
# in the errors' variances.
_CONSTANT, _EXOGENOUS = 1e7, 100
# As in models/var.cu.
_SPACING = 8
# A date at which two series move by this many robust SDs is a burst.
_SHOCK = 10


class Autoregression(SeveralSeries, HasResiduals, HasHindsight):
    """A row is the series and then any regressors. `options["before"]` has the rows of the first lags.

    With `options["has_hindsight"]`, the prior's scales are those of the whole sample as it grows.
    """

    source = Variants("var")
    is_return = False
    cdf_particles = 128
    # Each draw of the coefficients takes a factorisation on the host.
    most_paths = 4096

    @property
    def most_evaluations(self) -> int:  # type: ignore[override]
        return int(
            Compiled.most_evaluations * self.size / max(self.system.width**3 / 4, 20 * self.size)
        )

    @property
    def system(self) -> System:
        return System(self.options, self.rows)

    def set_data(self, rows: Floats, dates: pd.DatetimeIndex | None) -> None:
        super().set_data(rows, dates)
        vars(self).pop("_constants", None)

    def appended(self, rows: Floats, dates: pd.DatetimeIndex | None) -> Compiled:
        longer = super().appended(rows, dates)
        assert isinstance(longer, Autoregression)
        longer.follow_the_sample()
        longer.warnings = tuple(dict.fromkeys(longer.warnings + longer.shock_warnings()))
        return longer

    def through(self, size: int) -> "Autoregression":
        shorter = copy.copy(self)
        shorter.set_data(self.rows[:size], None if self.dates is None else self.dates[:size])
        shorter.follow_the_sample()
        return shorter

    def for_scores(self) -> "Autoregression | None":
        if not self.options.get("has_hindsight"):
            return None
        early, system = copy.copy(self), self.system
        spreads = np.array([regressor_spread(x) for x in self.rows[:, system.count :].T])
        # A regressor may move in the first lags alone.
        variances = np.where(spreads > 0, spreads**2, self._exog_variances())
        early.set_scales(psi_of(system.calm[: self.scaled_rows()]), variances)
        early.options["has_hindsight"] = False
        return early

    def _exog_variances(self) -> Floats:
        whole = np.vstack([self.options["before"], self.rows])
        return np.asarray(whole[:, len(self.outcomes) :].var(axis=0))

    def follow_the_sample(self) -> None:
        """Sets what depends on the rows, so that an update is the same model as a new one."""
        self._choose_entry()
        if self.options.get("has_hindsight"):
            calm = self.system.calm
            self.set_scales(psi_of(calm), self._exog_variances())
            names = ["the coefficients and the covariance"]
            self.options["scaled"] = {"names": names, "rows": rows_for_scores(calm)}

    def set_scales(self, psi: Floats, exog_variances: Floats) -> None:
        """A default prior of an estimated psi moves with the fixed one."""
        old, new = (
            map(psi_term, self.outcomes, one) for one in (self.options["psi"], psi.tolist())
        )
        moved = {
            was.names: now for was, now in zip(old, new, strict=True) if was in self.prior.terms
        }
        self.prior = Prior(moved.get(term.names, term) for term in self.prior.terms)
        others = [1 / _CONSTANT, *(exog_variances / _EXOGENOUS).tolist()]
        self.options = self.options | {"psi": psi.tolist(), "others": others}
        burst = -1 if self.options["burst"] is None else self.options["burst"]
        parts = psi, self.options["means"], self.options["before"], burst
        self.constants = tuple(np.concatenate(parts, axis=None).tolist())
        vars(self).pop("_constants", None)

    def notes(self) -> list[str]:
        if not self.options.get("has_hindsight"):
            return super().notes()
        return [
            "The prior was scaled to the data. Predictive scores are of a prior that was scaled to "
            f"the first {self.scaled_rows():,} observations, so they do not add up to log ML."
        ]

    def _choose_entry(self) -> None:
        count, loose = len(self.outcomes), self.size - self.system.burst
        if loose > _MOST_BURST_ROWS:
            raise InputError(
                f"a burst may be followed by up to {_MOST_BURST_ROWS} rows, not {loose:,}"
            )
        # The kernel's constants hold a triangular factor for every few rows, and are copied twice.
        needed = 24 * self.system.width**2 * (self.size // _SPACING + 2)
        require_memory(needed, f"a VAR of {self.size:,} rows and {self.system.width} columns")
        self.entry = self.source.entry(count, self.system.width, count + 1 + -(-loose // 64) * 64)

    def shock_warnings(self) -> tuple[str, ...]:
        system, count = self.system, len(self.outcomes)
        changes = own_errors(system.calm)
        scores = abs(changes) / (
            1.4826 * np.median(abs(changes), axis=0) + 0.05 * changes.std(axis=0)
        )
        if not (found := np.flatnonzero(np.sort(scores, axis=1)[:, -min(2, count)] > _SHOCK)).size:
            return ()
        t, names = int(found[0]) + 1, np.array(self.outcomes)[scores[found[0]] > _SHOCK]
        when = (
            t + len(self.options["before"])
            if self.dates is None
            else repr(date_text(self.dates[t]))
        )
        return (
            f"{', '.join(names)} move by over {_SHOCK} of their usual SDs at once, which can "
            f"wreck a VAR. Try burst={when}.",
        )

    def kernel_data(self) -> tuple[Floats, Floats]:
        if "_constants" not in vars(self):
            system, names = self.system, self.prior.names
            head = [
                system.lags,
                "mu" in names,
                "delta" in names,
                f"psi[{self.outcomes[0]}]" in names,
                system.burst,
                self.size,
            ]
            parts = (
                head,
                system.precisions(),
                self.options["psi"],
                system.dummies(),
                system.data(),
                system.factors(_SPACING),
            )
            self._constants = np.concatenate(parts, axis=None)
        return np.arange(self.size, dtype=float)[:, None], self._constants

    def resolve_precision(self, precision: str | None) -> str:
        super().resolve_precision(precision)
        return "double"

    def is_ordered(self) -> bool:
        """The whole sample costs no more than one row, so the record is left until it is asked for."""
        return False

    def why_no_gradient(self, with_prior: bool) -> str:
        return "its few hyperparameters need none"

    def has_fixed_past(self) -> bool:
        """A new fit costs no more than carrying one on."""
        return False

    def outcome_names(self) -> tuple[str, ...]:
        return self.outcomes

    def future_rows(self, count: int, exog: Any) -> Floats:
        return rows_to_come(self, [list(self.outcomes), self.options["exog"]], count, exog)

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        names = self.options["exog"]
        if not (isinstance(new, tuple) or (names and all(names)) or not names):
            raise InputError(f"the data of {self.name} are (Y, exog)")
        y, exog = new if isinstance(new, tuple) else (new, new)
        parts = {"the new data": self.series_of(y)} | (
            {"exog": by_name(exog, names, "exog")} if names else {}
        )
        tables, dates = side_by_side(parts)
        return np.hstack(tables), dates

    def draws(self, natural: Floats, rng: np.random.Generator, done: int | None = None) -> Draws:
        return self.system.draws(
            self.prior.named(natural), rng, self.size if done is None else done
        )

    def paths(self, engine: _core.Engine, rows: Floats, step: int, done: int, key: int) -> Floats:
        natural, rng = (
            engine.read(_core.Array.natural, 0, len(self.prior.names)),
            host_generator(key, step),
        )
        draws = self.draws(natural.reshape(len(natural), -1), rng, done)
        found = draws.paths(
            rows, rng.standard_normal((len(draws.roots), len(rows), len(self.outcomes)))
        )
        return np.moveaxis(found, 0, 2).reshape(*found.shape[1:], *natural.shape[1:])

    def residuals(self, theta: Floats) -> Floats:
        """(size, series, draws)."""
        draws = self.draws(self.prior.constrain(theta[:, :128])[0], np.random.default_rng(0))
        sds = (
            np.linalg.norm(draws.roots, axis=2)[:, None] * draws.volatility(0, self.size)[..., None]
        )
        return np.moveaxis(draws.errors() / sds, 0, 2)


class VAR(CompiledModel):
    """A vector autoregression. The sampler sees only its prior's hyperparameters.

    Args:
        Y: a column for each series. The first `lags` rows are taken as given.
        prior: a `Minnesota`.
        burst: the first date of a burst of volatility, such as "2020-03", or its row from 0.
        exog: regressors that enter at the same date. There is always a constant.
    """

    __module__ = "seqpost"
    _kind = Autoregression

    def __init__(
        self,
        Y: Any,
        lags: int = 5,
        prior: Minnesota | None = None,
        burst: When | None = None,
        *,
        exog: Any = None,
    ) -> None:
        model, lags = Autoregression(), whole_number("lags", lags, 1)
        self._inner = model
        if not isinstance(prior := Minnesota() if prior is None else prior, Minnesota):
            raise InputError(f"prior must be an sp.Minnesota, not {prior!r}")
        tables, dates, names = read_series(Y, f"a VAR of {lags} lags", lags + _FEWEST_ROWS, exog)
        rows, count = np.hstack(tables), len(names)
        if (width := count * lags + 1 + rows.shape[1]) > _MOST_COLUMNS:
            raise InputError(
                f"{count} series and {lags} lags make {width} columns of regressors and "
                f"outcomes, and the limit is {_MOST_COLUMNS}"
            )
        given = prior.stationary
        stationary = (
            names * given
            if isinstance(given, bool)
            else [given]
            if isinstance(given, str)
            else list(given)
        )
        if unknown := [name for name in map(str, stationary) if name not in names]:
            raise InputError(
                f"stationary names {', '.join(unknown)}, but the series are {', '.join(names)}"
            )
        first = None if burst is None else count_before(burst, dates, len(rows), "burst") - lags
        if first is not None and not _FEWEST_ROWS <= first < len(rows) - lags:
            raise InputError(
                f"burst must fall within the sample, with {_FEWEST_ROWS} rows before it beyond the first lags"
            )
        regressors = list(column_names(as_pandas(exog))) or [""] * (rows.shape[1] - count)
        if (is_constant := np.ptp(rows[:, count:], axis=0) == 0).any():
            raise InputError(
                f"column {regressors[is_constant.argmax()] or is_constant.argmax()} of exog is "
                "constant, and a VAR has a constant already"
            )
        model.name, model.options = f"var_{lags}", reading_options(Y)
        model.set_data(rows[lags:], None if dates is None else dates[lags:])
        model.options |= {
            "series": names,
            "exog": regressors,
            "before": rows[:lags].tolist(),
            "means": [float(name not in map(str, stationary)) for name in names],
            "burst": first,
            "has_hindsight": True,
        }
        model.options["psi"] = psi = psi_of(model.system.calm).tolist()
        if (exact := np.array(psi) < 1e-20 * rows[:, :count].var(axis=0)).any():
            raise InputError(
                f"{names[exact.argmax()]} follows its own last value exactly, as a trend does; "
                "give it as exog"
            )
        model.prior = Prior(
            hyperpriors(prior, dict(zip(names, psi, strict=True)), first is not None)
        )
        model.follow_the_sample()
        model.warnings = model.gap_warnings(0) + model.shock_warnings()

    @classmethod
    def by_lags(cls, Y: Any, lags: Iterable[int], **options: Any) -> dict[str, "VAR"]:
        """A model for each lag length, all explaining the same rows, ready for `sp.compare`."""
        lengths = [whole_number("lags", count, 1) for count in lags]
        Y, exog, models = as_pandas(Y), as_pandas(options.pop("exog", None)), {}
        Y = in_time_order(Y)[0]
        for count in lengths:
            kept, own = slice(max(lengths) - count, None), dict(options)
            if isinstance(own.get("burst"), int):
                own["burst"] -= kept.start
            if exog is not None:
                own["exog"] = rows_of(in_time_order(exog)[0], kept)
            models[f"{count} lag{'s' * (count > 1)}"] = cls(rows_of(Y, kept), count, **own)
        return models
