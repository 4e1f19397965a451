"""The examples in docs/reading.md run, and print what the page says."""

from manual_pages import blocks, run


def test_the_examples_print_the_texts_below_them(tmp_path, capsys):
    run("docs/reading.md", tmp_path)
    assert capsys.readouterr().out == "".join(blocks("docs/reading.md", "text"))
