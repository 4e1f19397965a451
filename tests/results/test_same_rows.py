"""Regressions are compared if they used the same rows, in whatever order and under whatever index."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from seqpost._model.model import inner_model
from seqpost._results.agreement import in_one_order, require_agreement

RNG, SIZE = np.random.default_rng(2), 80
D = pd.DataFrame(RNG.normal(size=(SIZE, 3)), columns=["y", "x", "z"]).assign(
    treated=np.repeat([1, 0], 40),
    yes=RNG.integers(0, 2, SIZE),
    firm=np.repeat(list("abcdefgh"), 10),
    year=np.tile(np.arange(2000, 2010), 8),
)
# One regressor twice, with gaps in different rows that have the same outcome.
GAPS = D.assign(one=D.z.mask(D.index < 5), other=D.z.mask(D.index.isin(range(20, 25))))
SHUFFLED, LATER = D.sample(frac=1, random_state=0), D[D.year > 2000]
DYNAMIC = "y ~ lag(y, by='firm') + x"
linear, logit = sp.LinearRegression.from_formula, sp.Logit.from_formula


def check(one, other):
    return require_agreement({"one": inner_model(one), "other": inner_model(other)})


def reset(data):
    return data.reset_index(drop=True)


def dropping(name, data=GAPS):
    return logit(f"treated ~ x + {name}", data, missing="drop")


def complete(name):
    return reset(GAPS.dropna(subset=name))


OTHER_ROWS = {
    "formulas": dropping,
    "no shared column": lambda name: logit(
        f"treated ~ {name}", GAPS[["treated", name]], missing="drop"
    ),
    "arrays": lambda name: sp.Logit(
        GAPS[[name]].to_numpy(), GAPS.treated.to_numpy(), missing="drop"
    ),
    "text labels": lambda name: dropping(name, GAPS.rename(index="row {}".format)),
    "one label": lambda name: dropping(name, GAPS.set_axis([7] * SIZE)),
    "both reset": lambda name: dropping(name, complete(name)),
    "halves of a design": lambda name: logit(
        "yes ~ x", D.assign(yes=D.index % 2)[(D.index < 40) == (name == "one")]
    ),
    "one reset": lambda name: dropping(name, GAPS if name == "one" else complete(name)),
}


@pytest.mark.parametrize("build", OTHER_ROWS.values(), ids=OTHER_ROWS)
def test_other_rows_with_the_same_outcomes_are_refused(build):
    with pytest.raises(sp.InputError, match=r"different rows.*dropna"):
        check(build("one"), build("other"))


def test_loaded_fits_know_their_rows(tmp_path):
    for name in ("one", "other"):
        fit = sp.sample(dropping(name), groups=4, particles=128, seed=1, threads=1)
        fit.save(tmp_path / f"{name}.nc")
    fits = {name: sp.load(tmp_path / f"{name}.nc") for name in ("one", "other")}
    with pytest.raises(sp.InputError, match=r"different rows \(by the index, 5 of 75"):
        sp.compare(fits)
    assert check(fits["one"].model, dropping("one", complete("one"))) == []


SAME_ROWS = {
    "reset": lambda: (dropping("one"), logit("treated ~ z", complete("one"))),
    "other labels": lambda: (dropping("one"), dropping("one", GAPS.set_axis(GAPS.index + 500))),
    "other units": lambda: (
        logit("treated ~ x", D),
        logit("treated ~ x + z", D.assign(x=9 * D.x, y=9 * D.y, z=9 * D.z, year=D.year - 2000)),
    ),
    "reset, in other units": lambda: (
        logit("treated ~ x", D[["treated", "x"]][3:]),
        logit("treated ~ x", reset(D[["treated"]].assign(x=9 * D.x)[3:])),
    ),
    "shuffled": lambda: (
        logit("yes ~ x", D[["yes", "x"]]),
        logit("yes ~ z", SHUFFLED[["yes", "z"]]),
    ),
    "shuffled and reset": lambda: (logit("yes ~ x", D), logit("yes ~ z", reset(SHUFFLED))),
    "a static panel": lambda: (linear(DYNAMIC, D), linear("y ~ x", LATER)),
    "a static panel, reset": lambda: (linear(DYNAMIC, D), linear("y ~ x", reset(LATER))),
    "a shuffled panel": lambda: (linear(DYNAMIC, D), linear(DYNAMIC, SHUFFLED)),
    "a shuffled panel, reset": lambda: (linear(DYNAMIC, reset(SHUFFLED)), linear("y ~ z", LATER)),
}


@pytest.mark.parametrize("pair", SAME_ROWS.values(), ids=SAME_ROWS)
def test_the_same_rows_are_compared(pair):
    assert check(*pair()) == check(*pair()[::-1]) == []


def test_an_update_knows_its_rows():
    old = inner_model(dropping("one", GAPS[:60]))
    longer = old.extended(reset(GAPS[60:]), 0)
    assert require_agreement({"updated": longer, "fresh": inner_model(dropping("one"))}) == []
    with pytest.raises(sp.InputError, match="different rows"):
        require_agreement({"updated": longer, "other": inner_model(dropping("other"))})


def test_another_outcome_with_the_same_counts_is_refused():
    with pytest.raises(sp.InputError, match="different outcomes"):
        check(logit("yes ~ x", D), logit("yes ~ z", D.assign(yes=SHUFFLED.yes.to_numpy())))


def test_rows_that_tie_are_not_paired_out_of_order():
    within = D.sort_values(["treated", "x"], ascending=False)
    plain, moved, renumbered = (
        inner_model(logit("treated ~ x", data)).measure() for data in (D, within, reset(D))
    )
    assert in_one_order(plain, renumbered) and not in_one_order(plain, moved)
