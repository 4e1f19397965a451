"""A file means what Dynare makes of it. Only the slow test compiles anything."""

import collections
import json

import against_dynare
import numpy as np
import pandas as pd
import plain_filter
import pytest
import random_files
import seqpost as sp
from scipy import io, sparse, stats
from seqpost._families.dsge import diagnosis
from seqpost._families.dsge.modfile import macro
from seqpost._families.dsge.prior import values_in_file

RECORDS = [json.loads(line) for line in against_dynare.ANSWERS.read_text().splitlines()]
DATA = pd.DataFrame(np.random.default_rng(0).normal(3, 0.5, (10, 2)), columns=["y", "x"])
# Both series are independent over time, so their likelihood is a sum of normal densities.
PAIR = """var y x; varexo e u; parameters mu level;
mu = 3; level = 1;
model; y = mu + e; x = mu + u; end;
steady_state_model; level = mu/2; y = mu; x = mu; end;
shocks; var e = 1; var u = 1; end;
varobs y x;
estimated_params; mu, normal_pdf, 3, 1; end;
{}
"""


@pytest.fixture
def build(tmp_path):
    def build(text, data=DATA, **options):
        (tmp_path / "m.mod").write_text(text)
        return sp.DSGE(tmp_path / "m.mod", data, **options)

    return build


def likelihood(model, *values):
    inner = model._inner
    if inner.obstacle:
        raise sp.InputError(inner.obstacle)
    return plain_filter.log_likelihood(
        inner, inner.linearise(values or values_in_file(inner.file, inner.prior))
    )


def normal(covariance, mean=3, data=DATA):
    return stats.multivariate_normal([mean, mean], covariance).logpdf(data).sum()


def outcome(folder, record, by_kernel=False):
    path = random_files.write(folder, record["seed"])
    assert against_dynare.fingerprint(path) == record["files"], "record Dynare's answers again"
    return against_dynare.compare(path, record, by_kernel)


def test_random_files_agree_with_dynare_or_are_refused_with_a_line(tmp_path):
    counts = collections.Counter(outcome(tmp_path, record) for record in RECORDS)
    assert counts["agreed"] > 0.7 * len(RECORDS) and counts["refused"]


@pytest.mark.slow
@pytest.mark.parametrize("trend", ["none", "walk", "twice", "seasons"])
def test_random_files_agree_through_the_kernel(tmp_path, trend):
    """The first one with this trend that both programs take, and with a diffuse start if it has one."""
    record = next(
        record
        for record in RECORDS
        if (writer := random_files.Writer(record["seed"])).trend == trend
        and "y" in writer.observed
        and record.get("log_likelihood")
        and ("drops_a_root" in record) == (trend != "none")
        and outcome(tmp_path, record) == "agreed"
    )
    assert outcome(tmp_path, record, by_kernel=True) == "agreed"


@pytest.mark.parametrize(
    ("statements", "covariance"),
    [
        ("shocks; corr e, u = 0.5; var e = 4; end;", [[4, 1], [1, 1]]),
        ("shocks; corr e, u = 0.5; end; shocks; var e = 4; end;", [[4, 0.5], [0.5, 1]]),
        ("shocks; var e; stderr level; end; steady;", [[1, 0], [0, 1]]),
        ("steady; shocks; var e; stderr level; var u = y; end;", [[2.25, 0], [0, 3]]),
        ("steady;\ncopy = 2*level;\nshocks; var e = copy; end;", [[2, 0], [0, 1]]),
        ("initval; y = 2; end; initval; x = y; end; shocks; var u = x; end;", [[1, 0], [0, 2]]),
        ("size = 2; level = size;\nshocks; var e = level; end;", [[1, 0], [0, 1]]),
        ("estimation(noconstant); shocks; var e = 4; end;", [[1, 0], [0, 1]]),
    ],
)
def test_statements_run_in_order(build, statements, covariance):
    model = build(PAIR.format(f"{statements}\nestimation;"))
    assert likelihood(model) == pytest.approx(normal(covariance))


def test_an_estimated_stderr_is_squared_and_carries_a_corr_with_it(build):
    text = PAIR.format("shocks; corr e, u = 0.5; end;").replace("mu, normal", "stderr e, normal")
    assert likelihood(build(text), -2) == pytest.approx(normal([[4, 1], [1, 1]]))


def test_options_persist_and_arguments_override_them(build):
    text = PAIR.format("stoch_simul(order=2, loglinear); estimation;")
    logs = normal(np.eye(2) / 9, np.log(3), np.log(DATA))
    assert likelihood(build(text)) == pytest.approx(logs)
    assert likelihood(build(text, loglinear=False)) == pytest.approx(normal(np.eye(2)))
    centred = build(text, loglinear=False, noconstant=True)
    assert likelihood(centred) == pytest.approx(normal(np.eye(2), 0))
    with pytest.raises(sp.InputError, match=r"line 8: order=2 .* give order=1"):
        build(PAIR.format("estimation(order=2);"))
    moot = build(PAIR.format("estimation(order=2, datafile=book, xls_range=A1:B9);"), order=1)
    assert likelihood(moot) == pytest.approx(normal(np.eye(2)))


def test_a_block_after_the_first_estimation_belongs_to_the_next(build):
    model = build(PAIR.format("estimation; estimated_params_bounds; mu, 5, 6; end; estimation;"))
    assert model._inner.prior.terms[0].bounds == pytest.approx(stats.norm(3).interval(1 - 2e-10))


@pytest.mark.parametrize(
    "start", ["estimation(diffuse_filter);", "steady(nocheck); estimation(kalman_algo=3);"]
)
def test_a_drift_needs_no_steady_state(build, start):
    text = PAIR.replace("y = mu + e", "y = y(-1) + 0.2 + e")
    model = build(text.format(f"observation_trends; y(0.2); end; {start}"))
    steps = stats.norm(0.2).logpdf(np.diff(DATA["y"])).sum() - np.log(2 * np.pi) / 2
    assert likelihood(model) == pytest.approx(steps + stats.norm(3).logpdf(DATA["x"]).sum())
    assert "line 3: equation 1 has a residual of -0.2" in model._inner.warnings[0]


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ("Sigma_e = [4 1; 1];", "Sigma_e"),
        ("estimated_params; level, normal_pdf, 0, 1; end;", "a second estimated_params"),
        ("estimated_params(overwrite); mu, normal_pdf, 3, 1, 2, 4; end;", "truncate a normal_pdf"),
        ("estimated_params(overwrite); mu, weibull_pdf, 3, 1, 2; end;", "third parameter"),
        (
            "shocks; corr e, u = 0.5; end; estimated_params(overwrite); corr e, u, normal_pdf, 0, 1; end;",
            "starts at zero",
        ),
        ("shocks(overwrite); var e = 1; var u = 1; end; shocks; var y = 1; end;", "misplaces"),
        ("calib_smoother(datafile=other, first_obs=2); estimation;", "leaves options behind"),
        ("method_of_moments(mom_method=GMM); estimation;", "other estimators"),
        ("homotopy_setup; mu, 4; end; steady(homotopy_mode=1);", "homotopy"),
        ("estimation; ramsey_model;", "optimal policy"),
        ("estimation(prefilter=1);", "prefilter takes the mean out of y"),
        ("estimation(diffuse_filter, lik_init=2);", "contradicts"),
        ("stoch_simul(order=1, partial_information);", "partial_information"),
        ("tic; estimation(presample=2);", "needs a line of its own"),
        ("options_.kalman_algo = 3;", "could change the model"),
        ("[a, M_] = change(M_);", "could change the model"),
    ],
)
def test_what_cannot_be_followed_is_refused_with_its_line(build, statements, message):
    with pytest.raises(sp.InputError, match=f"m.mod, line 8: .*{message}"):
        likelihood(build(PAIR.format(statements)))


def test_a_wide_start_needs_a_steady_state_that_is_determined(build):
    text = """var y x t; varexo e u; parameters mu; mu = 3;
    model(linear); t = t(-1) + e; y = t + {}; x = u; end;
    shocks; var e = 1; var u = 1; end; varobs y x; estimated_params; stderr u, 1, 0, 2; end;
    estimation(lik_init=2);"""
    assert np.isfinite(likelihood(build(text.format("0"))))
    with pytest.raises(sp.InputError, match="line 4: lik_init=2 starts at the steady state"):
        likelihood(build(text.format("mu")))


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        ("[1, 2] | [4, 2, 7] - [2, 4]", "[1, 2, 7]"),
        ("[1, 2, 3] - [1] & [3, 1, 2]", "[3, 2]"),
        ("[1]*[2, 3]*[4]", "[(1, 2, 4), (1, 3, 4)]"),
        ("round(-0.5) + round(1.5)", "1"),
        ("length(0:0.1:0.3)", "3"),
        ("1 < 2 == 3 < 4", "true"),
        ("size + 1", "3"),
        ("chosen", "false"),
    ],
)
def test_macros_have_the_preprocessors_values(tmp_path, expression, text):
    (path := tmp_path / "m.mod").write_text(
        f"// --+ options: -Dsize=2 -Dchosen +--\n@{{{expression}}}"
    )
    assert macro.expand(path, {"chosen": False})[1].text == text


@pytest.mark.parametrize(
    ("equations", "rest", "message"),
    [
        (
            "y = 2*y(+1) + e;",
            "",
            "0 unstable roots for 1 forward-looking variable, .* indeterminate",
        ),
        ("y = 2*y(-1) + e;", "", "1 unstable root for 0 forward-looking variables, .* explosive"),
        (
            "y = y(-1) + e;",
            "estimated_params; stderr e, 1; end;",
            "a unit root. Use diffuse_filter",
        ),
        (
            "[name='rule'] y = 2 + e;",
            "steady_state_model; y = 5; end;",
            r"line 2: equation 1 \(rule\) .* of 3",
        ),
        ("y^2 = e - 4;", "", "line 2: equation 1 has a residual of 4"),
        ("[static] y = 0; [dynamic] y = y(-1) + 7 + e;", "", "line 2: equation 1 .* of -7"),
        ("y = e - 1;", "stoch_simul(order=1, loglinear);", "steady state of y is -1"),
        ("y = sqrt(y(-1)) + e;", "", "line 2: equation 1 has no finite derivative"),
    ],
)
def test_a_failure_names_its_equation_or_counts_its_roots(build, equations, rest, message):
    inner = build(f"var y; varexo e;\nmodel; {equations} end;\n{rest}", None)._inner
    point = inner.linearise(values_in_file(inner.file, inner.prior))
    with pytest.raises(sp.InputError, match=message):
        raise sp.InputError(diagnosis.explain_failure(inner.kernel, inner.estimation, point, 2))


def test_each_kind_of_data_file_is_read_as_dynare_reads_it(build, tmp_path):
    numbers = np.array([[1.0, 4], [np.nan, np.nan], [3, 6]])
    (tmp_path / "a.m").write_text(
        "both = [1 NaN ...\n 3; 4, nan, 6]';\ny = both(:, 1); x = both(:, 2)';\n%{\ny = [0];\n%}\n"
    )
    io.savemat(tmp_path / "b.mat", {"y": numbers[:, 0], "x": numbers[:, 1], "s": sparse.eye(2)})
    (tmp_path / "c.csv").write_text("y,x\n1,4\n,\n3,6\n")
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        pd.DataFrame(numbers, columns=["y", "x"]).to_excel(book, sheet_name="first", index=False)
        pd.concat([DATA] * 9).to_excel(book, sheet_name="longer", index=False)
    for name in "abcd":
        model = build(PAIR.format(f"estimation(datafile={name});"), None)
        np.testing.assert_array_equal(model._inner.observed(), numbers)
    (tmp_path / "a.csv").write_text("y,x\n1,2\n")
    with pytest.raises(sp.InputError, match=r"could be a\.m or a\.csv"):
        likelihood(build(PAIR.format("estimation(datafile=a);"), None))
    (tmp_path / "e.m").write_text("y = [1; 2];\nx = [1; 2]*100;")
    with pytest.raises(sp.InputError, match=r"e\.m, line 2: this is no plain array"):
        build(PAIR.format(""), tmp_path / "e.m")
    (tmp_path / "f.csv").write_text("y,z\n1,4\n3,6\n")
    with pytest.raises(sp.InputError, match=r"f\.csv has no x\. It has y, z; .*encoding="):
        build(PAIR.format(""), tmp_path / "f.csv")


@pytest.mark.parametrize("is_dated", [False, True])
def test_an_update_has_the_rows_of_a_fresh_model_and_sees_a_revised_presample(build, is_dated):
    text = PAIR.format("observation_trends; y(0.1); end;").replace("mu = 3", "mu = 0")
    options = {"first_obs": 2, "presample": 2, "prefilter": True, "noconstant": True}
    data = DATA
    if is_dated:
        data = DATA.set_axis(pd.date_range("2000", periods=11, freq="QS").delete(5))
    old, fresh = (build(text, part, **options)._inner for part in (data[:8], data))
    assert fresh.size == (8 if is_dated else 7)
    for new in (data, data[8:]):
        for own, expected in zip(old.extended(new).kernel_data(), fresh.kernel_data(), strict=True):
            np.testing.assert_allclose(own, expected)
    revised = data.copy()
    revised.iloc[1] += 1
    with pytest.raises(sp.InputError, match="revised"):
        old.extended(revised)


@pytest.mark.parametrize(
    "loop",
    [
        "@#for i in 1:30000\nmu = 1;\n@#endfor",
        "@#for i in 1:3000\nsteady;\n@#endfor",
        "@#for i in 1:100\n" + "a=1;" * 2000 + "\n@#endfor",
    ],
    ids=["statements", "commands", "one long line"],
)
def test_a_small_file_that_expands_to_much_work_is_refused(build, loop):
    with pytest.raises(sp.InputError, match=r"line 9: reading the file takes over 250,000 steps"):
        build(PAIR.format(loop))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("gamma_pdf, 2, 0.5", "gamma with mean 2 and SD 0.5"),
        ("gamma_pdf, 2, 0.5, 1", "gamma with mean 2 and SD 0.5, starting at 1"),
        ("0.5, 0.1, 2, beta_pdf, 0.6, 0.2", "beta with mean 0.6 and SD 0.2, within (0.1, 1)"),
        ("beta_pdf, 0, 0.3, -1, 1", "beta on (-1, 1) with mean 0 and SD 0.3"),
        ("uniform_pdf, , , 0, 6", "uniform on (0, 6) with mean 3 and SD 1.732"),
        ("inv_gamma_pdf, 0.1, inf", "inverse gamma (type 1) with mean 0.1 and infinite SD"),
        (
            "inv_gamma2_pdf, 3, 1, 2",
            "inverse gamma (type 2) with mean 3 and SD 1, then shifted by 2",
        ),
    ],
)
def test_a_prior_is_described_as_its_file_gave_it(build, line, words):
    text = PAIR.format("").replace("normal_pdf, 3, 1", line)
    assert build(text)._inner.prior_in_words() == {"mu": words}
    assert build(text, prior={"mu": stats.gamma(5)})._inner.prior_in_words() == {}


def test_a_wide_truncation_shows_in_the_description(build):
    words = build(PAIR.format("estimation(prior_trunc=0.025);"))._inner.prior_in_words()["mu"]
    assert words == "normal with mean 3 and SD 1, within (1.04, 4.96)"


def test_an_encoding_reaches_includes_and_data_and_is_remembered(tmp_path):
    """EBCDIC shares no letter with ASCII, so none of these files could be read without it."""
    texts = {
        "m.mod": '@#include "pair.mod"\nestimation(datafile=data);',
        "pair.mod": PAIR.format(""),
        "data.m": "y = [1; 2]; x = [3; 4];",
        "later.csv": "y,x\n5,6\n7,8\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text, encoding="cp500")
    model = sp.DSGE(tmp_path / "m.mod", encoding="cp500")._inner
    np.testing.assert_array_equal(model.observed(), [[1, 3], [2, 4]])
    np.testing.assert_array_equal(model.read_file(tmp_path / "later.csv"), [[5, 6], [7, 8]])
    with pytest.raises(sp.InputError, match=r"m\.mod: .*utf-8"):
        sp.DSGE(tmp_path / "m.mod", encoding="utf-8")


def test_its_var_explains_the_same_rows(build):
    data = pd.concat([DATA, DATA**2], ignore_index=True)
    rival = build(PAIR.format(""), data, first_obs=2, presample=2, nobs=14).var(2)._inner
    np.testing.assert_array_equal(rival.presample_rows, data[1:3])
    np.testing.assert_array_equal(rival.observed(), data[3:15])
    with pytest.raises(sp.InputError, match="build the DSGE model with presample=3"):
        build(PAIR.format(""), data, first_obs=2).var(4)
