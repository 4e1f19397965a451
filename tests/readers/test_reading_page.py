"""The examples in docs/reading.md run, and print what the page says."""

import contextlib
import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs/reading.md"


def test_each_example_prints_the_text_below_it(tmp_path, capsys):
    text = PAGE.read_text(encoding="utf-8")
    examples = re.findall(r"(?ms)^```python\n(.*?)^```\n\n```text\n(.*?)^```", text)
    assert len(examples) == text.count("```python") > 0
    names = {}
    with contextlib.chdir(tmp_path):
        for code, printed in examples:
            exec(code, names)
            assert capsys.readouterr().out == printed
