import sys

import pytest
from seqpost._cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `seqpost` in an empty folder, requires this exit status, and gives what was printed."""
    monkeypatch.chdir(tmp_path)

    def run(words, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["seqpost", *words.split(), *more])
        with pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr()
        assert (ended.value.code or 0) == status, printed.err
        return printed

    return run
