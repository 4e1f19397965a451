"""The examples in docs/many.md run, and do what the page says."""

import shlex
import sys

import pandas as pd
import pytest
import seqpost as sp
from manual_pages import blocks, run
from seqpost._cli import main


@pytest.mark.slow
def test_the_page_runs_as_printed(tmp_path, monkeypatch, capsys):
    with pytest.warns(UserWarning, match=r"1 of 3 models: new \(burn_in"):
        names, calls = run("docs/many.md", tmp_path)
    assert capsys.readouterr().out.startswith("['sp500', 'nasdaq'] ['new']\n")
    assert [fit.log_ml for fit in names["fits"].values()] == [call.fit.log_ml for call in calls]

    monkeypatch.chdir(tmp_path)
    for line in blocks("docs/many.md", "sh")[0].splitlines():
        monkeypatch.setattr(sys, "argv", shlex.split(line, comments=True))
        with pytest.raises(SystemExit) as ended:
            main()
        assert not ended.value.code, line
    assert list(sp.load("fits")) == list(pd.read_csv("fits.csv")["series"]) == list(names["prices"])
    assert pd.read_csv("risk.csv")["value_at_risk"].between(0.02, 0.15).sum() == 6
