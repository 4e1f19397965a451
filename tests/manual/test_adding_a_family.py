"""The steps in docs/development.md, taken on a copy of the package, give a whole family."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from manual_pages import blocks
from scipy import special, stats
from seqpost import _core
from seqpost._native.hardware import KERNELS
from support import assert_estimates

Y = pd.Series(
    np.random.default_rng(0).laplace(0.5, 1, 40), pd.date_range("2020-01-01", periods=40), name="y"
)
PROGRAM = """
import json, sys
import pandas as pd
import seqpost as sp
from seqpost._cli import main

y = pd.read_csv("data.csv", index_col=0, parse_dates=True)["y"]
sp.sample(sp.Laplace(y[:30]), seed=1, particles=256).save("fit.nc")
fit = sp.load("fit.nc").update(y[30:])
fit.report("fit.html")
json.dump([fit.log_ml.value, fit.log_ml.nse, fit.log_ml.groups], open("log_ml.json", "w"))
sys.argv[1:] = ["fit", "data.csv", "--model", "laplace", "--particles", "256", "--seed", "1"]
main()
"""


def log_ml_on_a_grid():
    centres, log_scales = np.linspace(-2, 3, 501), np.linspace(-2, 2, 401)
    centre, log_scale = np.meshgrid(centres, log_scales)
    logs = stats.laplace.logpdf(Y.to_numpy()[:, None, None], centre, np.exp(log_scale)).sum(axis=0)
    logs += stats.norm.logpdf(centre) + stats.norm.logpdf(log_scale)
    return special.logsumexp(logs) + np.log(0.01 * 0.01)


@pytest.mark.slow
def test_a_family_needs_only_its_source_its_folder_and_its_public_name(tmp_path):
    package = tmp_path / "seqpost"
    shutil.copytree(Path(sp.__file__).parent, package, ignore=shutil.ignore_patterns("_kernels"))
    shutil.copytree(KERNELS, package / "_kernels", ignore=shutil.ignore_patterns("*.fatbin"))
    shutil.copy(_core.__file__, package)

    (source,) = blocks("docs/development.md", "cpp")
    model, public_name = blocks("docs/development.md", "py")
    (package / "_kernels/models/laplace.cu").write_text(source)
    folder = package / "_families/laplace"
    folder.mkdir()
    (folder / "__init__.py").touch()
    (folder / "model.py").write_text(model)
    with (package / "__init__.pyi").open("a") as names:
        names.write(public_name)

    Y.to_csv(tmp_path / "data.csv", index_label="date")
    # Without `site`, an editable install cannot put the checkout in the copy's place.
    settings = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    command = [sys.executable, "-S", "-c", PROGRAM]
    done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    truth = log_ml_on_a_grid()
    estimate = sp.Estimate(*json.loads((tmp_path / "log_ml.json").read_text()))
    assert_estimates(estimate, truth, 1e-4, largest_nse=0.01)
    assert "Independent Laplace observations" in (tmp_path / "fit.html").read_text()
    assert f"{truth:.1f}"[:-1] in done.stdout
