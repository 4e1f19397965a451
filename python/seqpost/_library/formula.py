"""A regression's formula."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._reading.series import row_text


class Formula:
    """A formula, with the categories and transforms that it learned from the first data."""

    def __init__(self, text: str, data: Any) -> None:
        if not isinstance(data, pd.DataFrame):
            raise InputError(f"data must be a DataFrame, not {type(data).__name__}")
        if not isinstance(text, str) or text.count("~") != 1 or not text.split("~")[0].strip():
            raise InputError(f"the formula must look like 'y ~ x1 + x2', not {text!r}")
        self._text = text
        self._left, self._right = (side.strip() for side in text.split("~"))
        self._spec: Any = None

    def apply(self, data: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
        if (name := self._left.strip("`")) in data:
            outcome = data[name]  # As it is, so that a logit sees its categories.
        else:
            matrix = self._matrix(f"0 + {self._left}", data)
            if matrix.shape[1] != 1:
                raise InputError(f"the left side of {self._text!r} must be one column")
            outcome = matrix.iloc[:, 0]
        return self.regressors(data), outcome

    def regressors(self, data: pd.DataFrame) -> pd.DataFrame:
        others = data.drop(columns=self._left.strip("`"), errors="ignore")
        matrix = self._matrix(self._spec or self._right, others)
        self._spec = matrix.model_spec
        return pd.DataFrame(matrix.to_numpy(), index=data.index, columns=list(matrix.columns))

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
                f"the formula {self._text!r} cannot be used: {reason} "
                f"The columns are {', '.join(map(str, data.columns))}"
            ) from error
        # A missing category would otherwise pass as the base category.
        for column in data.columns.intersection(list(matrix.model_spec.required_variables)):
            if (missing := np.flatnonzero(data[column].isna())).size:
                where = row_text(data, int(missing[0]))
                raise InputError(f"column {column!r} has a missing value (NaN) at {where}")
        return matrix
