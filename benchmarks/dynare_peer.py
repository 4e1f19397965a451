"""Runs Debian's Dynare under Octave, as the oracle and the peer. It needs dynare and dynare-doc."""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from scipy.io import savemat

EXAMPLES = Path("/usr/share/doc/dynare/examples")


def run(path: Path, text: str, script: str) -> Any:
    """Runs this text in place of the file, and then a script that sets `answer`."""
    with tempfile.TemporaryDirectory() as folder:
        for other in path.parent.iterdir():
            if other.suffix in (".m", ".mat"):
                shutil.copy(other, folder)
            elif other.suffix == ".csv" and other.name in text:  # Octave alone reads no CSV.
                columns = pd.read_csv(other, index_col=0, float_precision="round_trip").to_dict(
                    "list"
                )
                savemat(Path(folder) / f"{other.stem}.mat", columns, oned_as="column")
        (Path(folder) / path.name).write_text(text.replace(".csv'", ".mat'"))
        last = "f = fopen('answer.json', 'w'); fputs(f, jsonencode(answer)); fclose(f);"
        first = f"addpath /usr/lib/dynare/matlab; dynare {path.stem} nograph nolog"
        code = f"{first}; {' '.join(script.split())}; {last}"
        done = subprocess.run(
            ["octave-cli", "-q", "--eval", code], cwd=folder, capture_output=True, text=True
        )
        if not (answer := Path(folder) / "answer.json").exists():
            raise RuntimeError(done.stdout[-1500:] + done.stderr[-1500:])
        return json.loads(answer.read_text())


LIKELIHOOD = """
options_ = select_qz_criterium_value(options_);
options_.riccati_tol = {tolerance}; x = get_all_parameters(estim_params_, M_);
bounds = prior_bounds(bayestopt_, 0);
f = @() dsge_likelihood(x, dataset_, dataset_info, options_, M_, estim_params_, bayestopt_, bounds, oo_);
prior = priordens(x, bayestopt_.pshape, bayestopt_.p6, bayestopt_.p7, bayestopt_.p3, bayestopt_.p4);
answer.log_likelihood = -f() - prior; answer.log_prior = prior;
tic; for i = 1:{repeats}, f(); end; answer.seconds = toc / {repeats};
answer.names = bayestopt_.name; answer.values = x
"""


def likelihood(path: Path, text: str, tolerance: float = 0, repeats: int = 1) -> Any:
    """At the initial values. The estimation command must be the last thing in the text."""
    head, _, options = text.rpartition("estimation(")
    text = f"{head}estimation(mode_compute=0, plot_priors=0, {options}"
    return run(path, text, LIKELIHOOD.format(tolerance=tolerance, repeats=repeats))
