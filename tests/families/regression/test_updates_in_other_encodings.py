"""A file that is decoded wrongly must not split a group in two."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from seqpost._families.regression.files import wanted_by_model
from seqpost._readers.regression_table import read_table

FORMULA = "y ~ x + (1 | person)"
CZECH = ["Jiří", "Tomáš", "Růžena", "Petr"]
RUSSIAN = ["Фёдор", "Ольга", "Пётр", "Анна"]


def visits(people, seed):
    x, y = np.random.default_rng(seed).normal(size=(2, 3 * len(people)))
    return pd.DataFrame({"y": y, "x": x, "person": 3 * people}).round(3)


def read_for_update(known, new, folder, saved_as, read_as):
    model = sp.LinearRegression.from_formula(FORMULA, visits(known, 0))
    visits(new, 1).to_csv(folder / "new.csv", index=False, encoding=saved_as)
    return read_table(folder / "new.csv", wanted_by_model(model._inner), encoding=read_as)


@pytest.mark.parametrize(
    ("known", "new", "saved_as", "read_as"),
    [
        (["Gaëlle", "Zoé", "Jean"], ["Gaëlle", "Jean"], "utf-8", "cp1252"),
        (["Jiří", "Petr", "Ivo"], ["Jiří", "Petr"], "cp1250", None),
        (RUSSIAN, RUSSIAN[:3], "utf-8", "cp1251"),
        (["Jiøí", "Petr", "Ivo"], ["Jiří", "Petr"], "utf-8", None),
    ],
    ids=["remembered", "guessed", "another alphabet", "the fit's own"],
)
def test_a_garbled_label_is_refused(tmp_path, known, new, saved_as, read_as):
    with pytest.raises(sp.InputError, match="in another encoding"):
        read_for_update(known, new, tmp_path, saved_as, read_as)


@pytest.mark.parametrize(
    ("known", "new", "encoding"),
    [
        (CZECH, CZECH, "cp1250"),
        (CZECH, ["Zdeněk", "Petr"], "cp1250"),
        (RUSSIAN[:2], RUSSIAN[2:], "utf-8"),
        (RUSSIAN[:3], RUSSIAN[2:], "cp1251"),
    ],
)
def test_labels_that_are_decoded_rightly_are_read(tmp_path, known, new, encoding):
    assert set(read_for_update(known, new, tmp_path, encoding, encoding)["person"]) == set(new)


def test_the_summary_counts_the_groups_that_an_update_brings():
    model = sp.LinearRegression.from_formula(FORMULA, visits(CZECH, 0))
    fit = sp.sample(model, groups=4, particles=128, seed=1)
    assert "effects of 4 groups" in str(fit)
    assert "effects of 6 groups" in str(fit.update(visits(["Eva", "Ivo", "Petr"], 1)))
