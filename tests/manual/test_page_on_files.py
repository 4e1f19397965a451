"""The page on saved files runs as printed."""

import pytest
from manual_pages import run


@pytest.mark.slow
def test_saved_files(tmp_path, capsys):
    run("docs/files.md", tmp_path)
    assert capsys.readouterr().out.split() == ["True", "260", "True"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["garch.nc", "run.nc"]
