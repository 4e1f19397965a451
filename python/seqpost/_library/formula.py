"""A regression's formula."""

import json
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._ground.types import Tree
from .._reading.series import row_text
from .recipe import label, without_offsets


class Formula:
    """A formula, with the categories and transforms that it learned from the first data."""

    def __init__(self, text: str, data: Any) -> None:
        if not isinstance(data, pd.DataFrame):
            raise InputError(f"data must be a DataFrame, not {type(data).__name__}")
        if not isinstance(text, str) or text.count("~") != 1 or not text.split("~")[0].strip():
            raise InputError(f"the formula must look like 'y ~ x1 + x2', not {text!r}")
        self.text = text
        self.outcome, right = (side.strip() for side in text.split("~"))
        self._right, self.offset = without_offsets(right)
        self.has_lags = bool(re.search(r"\blag\(", right))
        self._spec: Any = None

    def variables(self, data: pd.DataFrame) -> list[str]:
        """The columns that it names."""
        every = bool(re.search(r"(^|[\s+(])\.($|[\s+)-])", self._right))
        text = f"{self.text} {self.offset or ''}"
        return [
            c for c in data if every or re.search(rf"(?<![\w.]){re.escape(str(c))}(?![\w(])", text)
        ]

    def column(self, text: str, data: pd.DataFrame) -> Any:
        if (name := text.strip("`")) in data:
            return data[name]  # As it is, so that a logit sees its categories.
        matrix = self._matrix(f"0 + {text}" if text == self.outcome else f"0 + I({text})", data)
        if matrix.shape[1] != 1:
            raise InputError(f"{text!r}, in {self.text!r}, must be one column")
        return matrix.iloc[:, 0]

    def regressors(self, data: pd.DataFrame) -> pd.DataFrame:
        hidden = [] if self.has_lags else self.outcome.strip("`")
        matrix = self._matrix(self._spec or self._right, data.drop(columns=hidden, errors="ignore"))
        if self.outcome.strip("`") in matrix:
            raise InputError(f"{self.outcome} is on both sides of {self.text!r}")
        self._spec = matrix.model_spec
        return pd.DataFrame(matrix.to_numpy(), index=data.index, columns=list(matrix.columns))

    def to_tree(self) -> Tree:
        """What a `Recipe` needs to do the same."""
        levels = {
            name: [label(level) for level in state["categories"]]
            for name, (_, state) in self._spec.encoder_state.items()
            if "categories" in state
        }
        state = json.dumps(
            self._spec.transform_state, default=lambda v: getattr(v, "tolist", lambda: None)()
        )
        known = {"text": self.text, "outcome": self.outcome, "offset": self.offset}
        return known | {"levels": levels, "state": json.loads(state)}

    def _matrix(self, spec: Any, data: pd.DataFrame) -> Any:
        import formulaic
        from formulaic.errors import DataMismatchWarning

        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)  # An unseen category.
                matrix = formulaic.model_matrix(spec, data, context={}, na_action="ignore")
        except Exception as error:
            reason = str(error).splitlines()[0]
            raise InputError(
                f"the formula {self.text!r} cannot be used: {reason} "
                f"The columns are {', '.join(map(str, data.columns))}"
            ) from error
        # A missing category would otherwise pass as the base category.
        for column in data.columns.intersection(list(matrix.model_spec.required_variables)):
            is_checked = not self.has_lags or data[column].dtype.kind != "f"
            if is_checked and (missing := np.flatnonzero(data[column].isna())).size:
                where = row_text(data, int(missing[0]))
                raise InputError(f"column {column!r} has a missing value (NaN) at {where}")
        return matrix
