"""A Bayes factor is given exactly where models are of the same observations under one measure."""

import dataclasses

import normal_mean
import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats
from seqpost._api.fit import inner_fit
from seqpost._ground.check import Check
from seqpost._model.model import inner_model
from seqpost._results.agreement import require_agreement
from support import assert_within

SMALL = {"groups": 8, "particles": 256, "seed": 1, "threads": 1}
RNG, SIZE = np.random.default_rng(7), 60
D = pd.DataFrame(RNG.normal(size=(SIZE, 4)), columns=["y", "w", "x", "z"]).assign(
    yes=RNG.integers(0, 2, SIZE),
    grade=RNG.integers(1, 4, SIZE),
    visits=RNG.poisson(2, SIZE).clip(max=6),
    days=RNG.exponential(9, SIZE),
    firm=np.arange(SIZE) % 15,
)
D = D.assign(answer=D["yes"].map({0: "stay", 1: "go"}), spent=D["y"].clip(lower=0))
MONTHLY = D.set_axis(pd.date_range("2001", periods=SIZE, freq="MS"))
COLLAPSED = D.groupby(["visits", "yes"]).size().reset_index(name="count")

linear, logit, poisson = (
    kind.from_formula for kind in (sp.LinearRegression, sp.Logit, sp.PoissonRegression)
)
tobit, survival = sp.Tobit.from_formula, sp.Survival.from_formula


def check(one, other):
    return require_agreement({"one": inner_model(one), "other": inner_model(other)})


AGREE = {
    "links": lambda: (logit("yes ~ x", D), sp.Probit.from_formula("yes ~ z", D)),
    "laws of counts": lambda: (
        poisson("visits ~ x", D),
        sp.NegativeBinomialRegression.from_formula("visits ~ 1", D),
    ),
    "counts with and without a limit": lambda: (
        poisson("visits ~ x", D),
        logit("visits ~ x", D, trials=6),
    ),
    "one trial": lambda: (logit("yes ~ x", D), logit("yes ~ x", D, trials=1)),
    "names for categories": lambda: (logit("yes ~ x", D), logit("answer ~ x", D)),
    "another base": lambda: (
        logit("grade ~ x", D, outcomes=[3, 1, 2]),
        sp.OrderedProbit.from_formula("grade ~ x", D),
    ),
    "nothing censored": lambda: (tobit("y ~ x", D, lower=-9), linear("y ~ x", D)),
    "every event seen": lambda: (survival("days ~ x", D), linear("days ~ x", D)),
    "laws of lifetimes": lambda: (
        survival("days ~ x", D, event="yes"),
        survival("days ~ z", D, event="yes", law="lognormal"),
    ),
    "shuffled rows": lambda: (logit("yes ~ x", D), logit("yes ~ x + z", D.sort_values("z"))),
    "a table of counts": lambda: (
        poisson("visits ~ yes", D),
        poisson("visits ~ yes", COLLAPSED, weights="count"),
    ),
    "single precision": lambda: (linear("y ~ x", D), sp.GARCH(D["y"].astype("float32"))),
    "series in another order": lambda: (sp.VAR(D[["y", "w"]], 2), sp.VAR(D[["w", "y"]][1:], 1)),
    "a row marked missing or left out": lambda: (
        sp.UnobservedComponents(MONTHLY["y"].drop(MONTHLY.index[9])),
        linear("y ~ x", MONTHLY.drop(MONTHLY.index[[0, 9]])),
    ),
}
DIFFER = {
    "numbers of observations.*trim": lambda: (sp.GARCH(D["y"], ar=1), sp.GARCH(D["y"])),
    "outcomes.*same units": lambda: (sp.GARCH(D["y"] * 1e-13), sp.GARCH(D["w"] * 1e-13)),
    "outcomes.*2 series and 1": lambda: (sp.VAR(D[["y", "w"]], 1), sp.GARCH(D["y"][1:])),
    "outcomes.*in 3. of 60": lambda: (
        logit("yes ~ x", D),
        logit("yes ~ x", D.assign(yes=np.roll(D["yes"], 1))),
    ),
    "dates.*2001-01-01 and 2001-02-01": lambda: (
        sp.GARCH(MONTHLY["y"]),
        sp.GARCH(MONTHLY["y"].shift(freq="MS")),
    ),
    "censoring.*event=": lambda: (survival("days ~ x", D, event="yes"), survival("days ~ x", D)),
    "censoring.*a Tobit": lambda: (tobit("spent ~ x", D), linear("spent ~ x", D)),
    "weights.*weights=": lambda: (linear("y ~ x", D, weights="grade"), linear("y ~ x", D)),
    "trials.*trials=": lambda: (logit("visits ~ x", D, trials=6), logit("visits ~ x", D, trials=7)),
    "trials.*60 of 60": lambda: (logit("yes ~ x", D), logit("yes ~ x", D, trials=2)),
    "measures.*one gives each outcome a probability": lambda: (
        poisson("visits ~ x", D),
        linear("visits ~ x", D),
    ),
    "measures.*other gives each outcome a probability": lambda: (
        sp.GARCH(D["yes"]),
        logit("yes ~ x", D),
    ),
}


@pytest.mark.parametrize("pair", AGREE.values(), ids=AGREE)
def test_models_that_agree_are_compared(pair):
    assert check(*pair()) == check(*pair()[::-1]) == []


@pytest.mark.parametrize("cause", DIFFER)
def test_models_that_differ_are_refused_before_any_is_fitted(cause):
    one, other = DIFFER[cause]()
    with pytest.raises(sp.InputError, match=f"one and other have different {cause}"):
        sp.compare({"one": one, "other": other})


@pytest.mark.slow
def test_a_users_model_states_its_measure(tmp_path):
    rate = {"rate": stats.gamma(2)}
    counts = sp.StepModel(rate, D["visits"], lambda p, state, y: (stats.poisson(p["rate"]), state))
    assert check(counts, poisson("visits ~ x", D)) == []
    with pytest.raises(sp.InputError, match="one gives each outcome a probability"):
        check(counts, linear("visits ~ x", D))

    # A source that does not say whether a second column is an outcome cannot be checked.
    assert check(normal_mean.model(D[["y", "w"]]), sp.GARCH(D["y"])) == ["one"]
    text = normal_mean.SOURCE.read_text()
    declared = text.replace("int functions = 1;", "int functions = 1, outcomes_per_row = 2;")
    declared = declared[: declared.index("  SP_FN T simulate")] + declared[declared.rindex("};") :]
    (tmp_path / "pair.cu").write_text(declared)
    with pytest.raises(sp.InputError, match="2 series and 1"):
        check(normal_mean.register(tmp_path / "pair.cu")(D[["y", "w"]]), sp.GARCH(D["y"]))


def test_a_python_model_is_not_taken_to_explain_rows_that_it_only_conditions_on():
    y = D["y"].to_numpy()

    def lagged(data):
        def log_density(p, start, stop):
            return stats.norm.logpdf(y[1:][start:stop], p["rho"][:, None] * y[start:stop])

        return sp.PythonModel({"rho": stats.norm()}, SIZE - 1, log_density, data=data)

    for pair in [(lagged(y), linear("y ~ x", D)), (linear("y ~ x", D), lagged(y))]:
        with pytest.raises(sp.InputError, match="gives 59 densities for 60 rows of data"):
            check(*pair)
    assert check(lagged(y[1:]), linear("y ~ x", D[1:])) == []
    # Alike, they may still be compared, but nothing shows that they left out the same row.
    assert check(lagged(y), lagged(y)) == ["one", "other"]
    with pytest.raises(sp.InputError, match="different outcomes"):
        check(lagged(y), lagged(-y))
    assert "data has 60 rows, but size is 59" in sp.sample(lagged(y), **SMALL).warnings[0]


def test_a_flat_prior_cancels_only_against_the_same_one():
    def walk(start, loading=1.0):
        def system(p):
            noise = [[p["sd"] ** 2]]
            return {"transition": [[1]], "state_cov": noise, "design": [loading], "obs_cov": noise}

        return sp.StateSpace({"sd": stats.halfnorm()}, D["y"], system, start)

    assert check(walk("diffuse"), walk("diffuse")) == []
    with pytest.raises(sp.InputError, match=r"diffuse states \(1 and 0\).*proper start"):
        check(walk("diffuse"), walk(lambda p: ([0], [[4]])))
    with pytest.raises(sp.InputError, match=r"different diffuse states.*same units"):
        check(walk("diffuse"), walk("diffuse", 1000))


@pytest.mark.slow
def test_a_model_that_is_given_the_means_compares_only_with_another(tmp_path):
    (path := tmp_path / "noise.mod").write_text(
        "var y w; varexo e u; parameters r; r = 0.5; model(linear); y = r*y(-1) + e; w = u; end;"
        "shocks; var e = 1; var u = 1; end; estimated_params; r, beta_pdf, 0.5, 0.2; end;"
        "varobs y w;"
    )
    plain, demeaned = (sp.DSGE(path, D, presample=1, prefilter=flag) for flag in (0, 1))
    assert check(plain, plain.var(1)) == check(demeaned, demeaned) == []
    with pytest.raises(sp.InputError, match=r"one has prefilter.*Turn prefilter off"):
        check(demeaned, plain.var(1))


@pytest.fixture(scope="module")
def fits():
    return {text: sp.sample(linear(text, D), **SMALL) for text in ("y ~ x * z", "y ~ z * x + w")}


def test_an_interaction_has_one_row_however_it_is_written(fits):
    frame = sp.table(fits).to_frame()
    assert [name for name in frame.index if ":" in name] == ["x:z"]
    for text, name in zip(fits, ("x:z", "z:x"), strict=True):
        assert frame.loc["x:z", (text, "mean")] == fits[text].moments().loc[name, "mean"]


def test_failed_checks_are_shown(fits):
    sound, other = fits.values()
    record = inner_fit(other)
    results = record.results.checked([Check("tail", SIZE, 2, 1, "The weights <b>explode</b>.")])
    both = {
        "sound": sound,
        "bad": sp.Fit(dataclasses.replace(record, results=results), other.model),
    }
    compared, table = sp.compare(both), sp.table(both)
    assert compared["failed_checks"].to_dict() == {"sound": 0, "bad": 1}
    assert table.to_frame().loc["failed checks", ("bad", "mean")] == 1
    for text in (repr(compared), repr(table), table.to_latex(), table.to_markdown()):
        assert "Warning for bad: The weights" in text and "for sound" not in text
    for page in (compared._repr_html_(), table.to_html()):
        assert "Warning for bad: The weights &lt;b&gt;" in page
    assert "failed" not in repr(sp.table(fits))


def test_shuffled_rows_have_a_bayes_factor_of_one_but_no_paired_scores(fits):
    shuffled = sp.sample(linear("y ~ x * z", D.sort_values("y")), **SMALL | {"seed": 2})
    table = sp.compare({"as given": fits["y ~ x * z"], "sorted": shuffled})
    factor, nse = table.iloc[1][["log_bayes_factor", "log_bayes_factor_nse"]]
    assert nse < 0.05
    assert_within(factor, nse, 0, 8, largest_nse=0.005)
    with pytest.raises(sp.InputError, match="rows in different orders"):
        table.diebold_mariano()


@pytest.mark.slow
def test_scores_by_group_are_paired_only_with_the_same(fits):
    grouped = {t: sp.sample(linear(f"{t} + (1 | firm)", D), **SMALL) for t in ("y ~ x", "y ~ z")}
    mixed = sp.compare(grouped | fits)
    for method in (mixed.diebold_mariano, mixed.plot_bayes_factors):
        with pytest.raises(sp.InputError, match="by group of firm"):
            method()
    gaps = grouped["y ~ z"].predictive["log_pl"] - grouped["y ~ x"].predictive["log_pl"]
    tests = sp.compare(grouped).diebold_mariano("y ~ x")
    assert tests.loc["y ~ z", "difference"] == pytest.approx(gaps.mean())
