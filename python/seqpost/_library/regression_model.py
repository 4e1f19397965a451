"""The public face of a regression, and how one is built from a formula."""

import inspect
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._models.compiled import CompiledModel
from .._reading.frames import as_pandas, dropped, is_pandas
from .formula import Formula
from .group_priors import split_prior
from .grouped import add_groups
from .regression import Regression

_EXTRAS = ("weights", "trials", "event")


class RegressionModel(CompiledModel):
    _inner: Regression
    _takes_offset: ClassVar[bool] = False
    _has_intercept: ClassVar[bool] = True

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> Self:
        """Builds the model from a formula such as "y ~ x + C(region) + (1 | firm)" and a DataFrame.

        There is an intercept unless the formula has "- 1". `lag(y)` and `lag(x, 2)` follow the
        dates and use up the first rows; `lag(y, by="firm")` stays within a panel's unit. A model of
        counts takes `offset(log(n))`. A formula is Python code, so use only one that you trust.

        Group terms are as in lme4, and their prior takes "sd" and "correlation", or "covariance".
        `effects="sampled"` samples effects that could be integrated out. `weights`, `trials` and
        `event` may name a column.
        """
        data = as_pandas(data, dated=False)
        parsed, notes = Formula.read(formula, data), tuple[str, ...]()
        parsed.drops_intercept, effects = not cls._has_intercept, options.pop("effects", "auto")
        if unknown := options.keys() - inspect.signature(cls).parameters.keys():
            raise InputError(f"{cls.__name__} takes no {' or '.join(sorted(unknown))}")
        _take_offset(cls.__name__, cls._takes_offset, parsed, options)
        for name in (
            "offset",
            "exposure",
            *_EXTRAS,
        ):  # As a Series, it follows the rows that are kept.
            if np.shape(given := options.get(name, ())) == (len(data),) and not is_pandas(given):
                options[name] = pd.Series(np.asarray(given), data.index)
        named = {name: options[name] for name in _EXTRAS if isinstance(options.get(name), str)}
        for name, column in named.items():
            if column not in data:
                raise InputError(
                    f"{name} is {column!r}, but the columns are {', '.join(map(str, data.columns))}"
                )
        if "." in parsed.text.partition("~")[2].split() and named:
            parsed.terms = Formula.read(formula, data.drop(columns=list(named.values()))).terms
        if options.get("missing") == "drop" and not parsed.has_lags:
            notes = dropped(
                gaps := data[[*parsed.variables(data), *named.values()]]
                .isna()
                .any(axis=1)
                .to_numpy()
            )
            data = data[~gaps]
        rows, warnings = parsed.learn(data)
        assert rows.y is not None
        # A series that starts late has no first values to lag.
        is_known = rows.X.filter(like="lag(").notna().all(axis=1).to_numpy()[rows.order]
        order = rows.order[is_known.argmax() :]
        used = data.iloc[rows.kept[order]]
        options |= {name: used[column] for name, column in named.items()}
        if rows.offset is not None:
            options["offset"] = rows.offset.iloc[order]
        if parsed.groups:
            options["prior"], of_groups = split_prior(options.get("prior"))
        model = cls(rows.X.iloc[order], rows.y.iloc[order], **options)  # type: ignore[call-arg]
        found = model._inner
        found.formula, found.frame = parsed, data
        found.warnings = (*notes, *warnings, *found.warnings)
        found.options["recipe"] = parsed.to_tree()
        found.options["origin"] |= {k: data.attrs[k] for k in ("file", "notes") if k in data.attrs}
        found.options["reading"] = data.attrs.get("reading", {})
        if rows.history["$depth"]:
            found.options["history"] = rows.history
        if parsed.groups:
            add_groups(found, parsed.groups, used.iloc[found.kept], of_groups, effects)
        return model


def _take_offset(model: str, is_taken: bool, parsed: Formula, options: dict[str, Any]) -> None:
    """One that names a column joins the formula."""
    for name, form in {"offset": "{}", "exposure": "np.log({})"}.items():
        if isinstance(options.get(name), str) and is_taken:
            column = options.pop(name)
            term = form.format(column if column.isidentifier() else f"`{column}`")
            parsed.offset = " + ".join(filter(None, [parsed.offset, term]))
    if parsed.offset and not is_taken:
        raise InputError(f"{model} takes no offset; only the models of counts do")
    if parsed.offset and any(options.get(name) is not None for name in ("offset", "exposure")):
        raise InputError("give the offset either in the formula or as an argument")
