"""A formula from an earlier file format makes the same rows, once a migration has filled it in."""

import formulaic
import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from seqpost._model.model import inner_model
from seqpost._storage.migrations.regression import upgrade_regression

RNG = np.random.default_rng(19)
DATA = pd.DataFrame({"x": RNG.uniform(1, 5, 36), "g": ["a", "b:c", "d"] * 12})
DATA = DATA.assign(code=[1.0, 1.0, 2.0, 3.0] * 9, y=RNG.poisson(3, 36))


def as_loaded(model, options):
    """Returns the model as it is read from a file that had only these options."""
    inner = inner_model(model)
    upgrade_regression(options)
    tree = {key: value for key, value in inner.to_tree().items() if key != "frame"}
    return type(inner).from_tree(tree | {"options": options}, None)


def version_1(right):
    """That format kept only the names of the columns that formulaic made."""
    design = pd.DataFrame(formulaic.model_matrix(right, DATA)).astype(float)
    model = sp.LinearRegression(design[:30], DATA.y[:30])
    return as_loaded(model, {"columns": list(design.columns)}), design.to_numpy()


@pytest.mark.parametrize(
    "right",
    ["x * g", "np.log(x) + I(x**2) + C(code)", "x:g", "C(g, Treatment('d'))", "g:C(code)"],
)
def test_version_1_predicts_and_updates_from_its_column_names(right):
    model, design = version_1(right)
    for rows in (slice(None), slice(1, 2)):
        np.testing.assert_allclose(model.rows_for(DATA[rows], "data")[0][:, 1:], design[rows])
    longer = model.extended((DATA[30:], DATA.y[30:]))
    np.testing.assert_allclose(longer.rows, np.column_stack([DATA.y, design]))


def test_version_1_refuses_what_it_cannot_recompute():
    with pytest.raises(sp.InputError, match="g is z, but the categories are a, b:c, d"):
        version_1("g")[0].rows_for(DATA.assign(g=["a", "z"] * 18), "data")
    for right in ("center(x)", "I(x - x.mean())", "C(g, Sum)"):
        with pytest.raises(sp.InputError):
            version_1(right)[0].rows_for(DATA, "data")


@pytest.mark.parametrize("right", [".", "x * g + offset(log(x))", "0 + g + lag(y, 2)"])
def test_version_2_gets_its_terms_from_its_text(right):
    model = sp.PoissonRegression.from_formula(f"y ~ {right}", DATA[:30])
    inner = inner_model(model)
    recipe = {key: inner.recipe[key] for key in ("text", "outcome", "offset", "levels", "state")}
    options = {"columns": inner.columns, "offset": inner.has_offset, "recipe": recipe}
    if inner.lag_history:
        options["history"] = inner.lag_history["columns"]
    whole = inner_model(sp.PoissonRegression.from_formula(f"y ~ {right}", DATA))
    np.testing.assert_array_equal(as_loaded(model, options).extended(DATA[30:]).rows, whole.rows)
