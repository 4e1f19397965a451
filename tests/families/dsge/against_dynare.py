"""Compares seqpost with Debian's Dynare on random files. It needs `apt-get install dynare`.

python tests/families/dsge/against_dynare.py 1000 1300           # these seeds, with no compiling
python tests/families/dsge/against_dynare.py 1000 1020 --kernel  # through the compiled likelihood
python tests/families/dsge/against_dynare.py 0 150 --record      # rewrites the answers that the tests use
"""

import argparse
import collections
import hashlib
import json
import re
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import plain_filter
import random_files
import seqpost as sp
from scipy import stats
from seqpost._families.dsge import diagnosis
from seqpost._families.dsge.m_file import read_m_file
from seqpost._families.dsge.prior import values_in_file

ANSWERS = Path(__file__).with_name("dynare_answers.jsonl")
# This takes the place of the estimation. It evaluates the posterior once, away from where Dynare
# starts, and then stops the file. Dynare's default diffuse filter can count correlated measurement
# errors twice, so its univariate one is asked for those.
ESTIMATION = """function nothing = dynare_estimation(names)
global M_ options_ oo_ estim_params_ bayestopt_ answer
if options_.logged_steady_state
  oo_.steady_state = exp(oo_.steady_state); options_.logged_steady_state = 0;
end
options_.riccati_tol = 0; options_.plot_priors = 0; options_.mh_replic = 0;
[data, about, x, ~, M_, options_, oo_, estim_params_, bayestopt_, bounds] = ...
  dynare_estimation_init(names, M_.fname, [], M_, options_, oo_, estim_params_, bayestopt_);
if options_.lik_init == 3 && ~isdiag(M_.H), options_.kalman_algo = 4; end
x = 1.04 * x + 0.01;
b = bayestopt_; p = estim_params_;
prior = priordens(x, b.pshape, b.p6, b.p7, b.p3, b.p4);
value = dsge_likelihood(x, data, about, options_, M_, p, b, bounds, oo_);
if options_.lik_init == 3 && isfinite(value)
  M = set_all_parameters(x, p, M_);
  [T, R] = dynare_resolve(M, options_, oo_, 'restrict');
  [~, diffuse] = compute_Pinf_Pstar(b.mf1, T, R, M.Sigma_e, options_.qz_criterium);
  answer.drops_a_root = rank(diffuse, 1e-8) < sum(abs(eig(T)) > 1 - 1e-6);
end
b.name(1:p.nvx + p.nvn) = strcat({'stderr '}, b.name(1:p.nvx + p.nvn));
answer.names = b.name; answer.values = num2cell(x); answer.log_prior = prior;
answer.log_likelihood = -value - prior;
answer.lower = num2cell(max(bounds.lb, -1e300)); answer.upper = num2cell(min(bounds.ub, 1e300));
error('evaluated');
"""
# Dynare's own command forgets every function that Octave has parsed, which takes most of its time.
ONE_FILE = """function one_file(name)
evalin('base', 'clear -global; clear -variables');
global answer oo_
answer = struct();
try
  [status, said] = system(['dynare-preprocessor ' name '.mod noclearall nograph nolog']);
  if status, error(said); end
  evalin('base', [name '.driver']);
  answer.responses = oo_.irfs;
catch problem
  if ~isfield(answer, 'names'), answer.error = strtrim(problem.message)(max(1, end - 99):end); end
end
file = fopen([name '.json'], 'w'); fputs(file, jsonencode(answer)); fclose(file);
"""


def _data_of(path):
    return path.with_name(path.stem.replace("model", "data") + ".m")


def fingerprint(path):
    return hashlib.sha256(path.read_bytes() + _data_of(path).read_bytes()).hexdigest()[:8]


def ask_dynare(paths):
    """One Octave runs all the files, which are in one folder."""
    folder = paths[0].parent
    (folder / "dynare_estimation.m").write_text(ESTIMATION)
    (folder / "one_file.m").write_text(ONE_FILE)
    calls = "\n".join(f"one_file('{path.stem}');" for path in paths)
    start = "addpath /usr/lib/dynare/matlab; dynare_config; save_default_options('-mat');"
    (folder / "every_file.m").write_text(f"{start}\n{calls}")
    subprocess.run(
        ["octave-cli", "-q", "every_file.m"], cwd=folder, capture_output=True, check=True
    )
    return [json.loads(path.with_suffix(".json").read_text()) for path in paths]


def _plain_point(inner, natural):
    """None where the steady state rules out a solution."""
    point = inner.linearise(natural)
    fault = diagnosis.steady_state_fault(inner.kernel, inner.estimation, point)
    covariances = point.shock_covariance, point.error_covariance
    is_definite = all(np.linalg.eigvalsh(part)[0] > -1e-12 for part in covariances)
    return point if is_definite and not fault else None


def _require_same_responses(model, answer, by_kernel):
    inner = model._inner
    if by_kernel:
        table = model.impulse_responses(2)["median"]
    else:
        plain = plain_filter.responses(
            inner, _plain_point(inner, values_in_file(inner.file, inner.prior)), 3
        )
    for i, shock in enumerate(random_files.SHOCKS):
        for name in inner.file.variables:
            place = inner.kernel.variables.index((name, 0))
            own = table[shock, name] if by_kernel else plain[i, place]
            expected = answer["responses"].get(f"{name}_{shock}", 0)
            np.testing.assert_allclose(own, expected, 1e-7, 1e-9, err_msg=f"{name} to {shock}")


def _require_same_posterior(model, answer, by_kernel):
    inner = model._inner
    if inner.obstacle:
        raise sp.InputError(inner.obstacle)
    assert sorted(model.parameter_names) == sorted(answer["names"])
    order = [answer["names"].index(name) for name in model.parameter_names]
    natural, lower, upper = (np.array(answer[key])[order] for key in ("values", "lower", "upper"))
    for term, *ends in zip(inner.prior.terms, lower, upper, strict=True):
        # Dynare bounds a correlation by one, where seqpost finds that there is no covariance.
        widest = 1 if term.names[0].startswith("corr") else 1e300
        own = np.clip(term.bounds or _support(term), -widest, widest)
        # Dynare swaps a Weibull's shape and scale here, and trims a uniform, which has no tails.
        if term.family not in ("uniform", "weibull_min"):
            np.testing.assert_allclose(own, ends, 1e-4, 1e-9, err_msg=f"bounds of {term.names}")
    if not ((lower < natural) & (natural < upper)).all():
        return
    log_prior = sum(
        _law(term).logpdf(value) for term, value in zip(inner.prior.terms, natural, strict=True)
    )
    np.testing.assert_allclose(log_prior, answer["log_prior"], 1e-7, 1e-7, err_msg="log prior")
    if by_kernel:
        value = model.log_likelihood(dict(zip(model.parameter_names, natural, strict=True)))[0]
    else:
        point = _plain_point(inner, natural)
        value = plain_filter.log_likelihood(inner, point) if point else -np.inf
    expected = -np.inf if answer["log_likelihood"] is None else answer["log_likelihood"]
    np.testing.assert_allclose(value, expected, 1e-7, err_msg="log likelihood")


def _law(term):
    return getattr(stats, term.family)(**term.arguments)


def _support(term):
    return _law(term).support()


def _meets_a_fault_of_dynares(path, answer):
    """Both are in its diffuse filter, and only y has unit roots."""
    text = path.read_text()
    if "drops_a_root" not in answer or "y" not in re.findall(r"varobs(.*);", text)[0]:
        return False
    # It stops being diffuse at the first row that shows no unit root, though a season that was
    # missing is still unknown.
    first = int(next(iter(re.findall(r"first_obs=(\d)", text)), 1)) - 1
    y = read_m_file(_data_of(path))["y"].ravel()
    misses_a_season = "t(-4)" in text and np.isnan(y[first : first + 4]).any()
    # It starts a unit root at zero if it takes that to be unobserved, and sometimes errs in this.
    return misses_a_season or answer["drops_a_root"]


def compare(path, answer, by_kernel=False):
    """Says how it went, such as "agreed" or "refused", and raises AssertionError at a difference."""
    if "error" in answer:
        return "refused by Dynare"
    if _meets_a_fault_of_dynares(path, answer):
        return "wrong in Dynare"
    try:
        with warnings.catch_warnings(action="ignore"):
            check = _require_same_posterior if "names" in answer else _require_same_responses
            check(sp.DSGE(path), answer, by_kernel)
    except sp.InputError as error:
        assert f"{path.name}, line " in str(error), f"this refusal names no line: {error}"
        return "refused"
    return "agreed"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("end", type=int)
    parser.add_argument("--kernel", action="store_true")
    parser.add_argument("--record", action="store_true")
    given, counts = parser.parse_args(), collections.Counter()
    seeds = range(given.first, given.end)
    with tempfile.TemporaryDirectory() as folder:
        paths = [random_files.write(Path(folder), seed) for seed in seeds]
        answers = ask_dynare(paths)
        if given.record:
            records = (
                {"seed": seed, "files": fingerprint(path), **answer}
                for seed, path, answer in zip(seeds, paths, answers, strict=True)
            )
            ANSWERS.write_text("".join(f"{json.dumps(record)}\n" for record in records))
        for path, answer in zip(paths, answers, strict=True):
            try:
                counts[compare(path, answer, given.kernel)] += 1
            except AssertionError as error:
                counts["differed"] += 1
                print(f"{path.name}: {error}")
    print(dict(counts))
    raise SystemExit(bool(counts["differed"]))


if __name__ == "__main__":
    main()
