"""Text is decoded by one guess, which `encoding=` overrides and a fit remembers."""

import numpy as np
import pytest
import seqpost as sp
from seqpost._ground.text import decode_text
from seqpost._readers.regression_table import Wanted, read_table

# Greek code pages are not among those that are guessed.
GREEK = "cp1253"
CLOSE = "Κλείσιμο"


def greek_prices(path, rows):
    closes = sp.datasets.sp500(prices=True)[:rows].to_frame(CLOSE).assign(other=1.0)
    closes.to_csv(path, encoding=GREEK)
    return np.diff(np.log(closes[CLOSE]))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize(
    "text",
    [
        "log return\n1.5%\n(0.5%)\n\u22122%\n2.25%\n",
        "Data;Zamknięcie\n" + "1234.5;£\n" * 40,
        "x,town\n" + "1.5,Bern\n" * 30_000 + "2.5,Zürich\n",
    ],
    ids=["a minus sign", "few letters", "a late accent"],
)
def test_unicode_needs_no_option(text, encoding):
    assert decode_text(text.encode(encoding)) == text


def test_a_guessed_code_page_is_noted(tmp_path):
    path = tmp_path / "table.csv"
    text = "y,town\n1.5,Genève\n2.5,Zürich\n0.5,São Paulo\n"
    for encoding, given, is_noted in [
        ("cp1252", None, True),
        ("cp1252", "cp1252", False),
        ("utf-8", None, False),
        ("utf-8-sig", "utf-8", False),
    ]:
        path.write_bytes(text.encode(encoding))
        table = read_table(path, Wanted(["y", "town"]), encoding=given)
        assert list(table["town"]) == ["Genève", "Zürich", "São Paulo"]
        assert any("encoding=" in note for note in table.attrs["notes"]) == is_noted


def test_a_wrong_guess_is_put_right_and_the_fit_remembers(tmp_path):
    returns = greek_prices(tmp_path / "today.csv", 30)
    with pytest.raises(sp.InputError, match=r"no column .*encoding="):
        sp.read_returns(tmp_path / "today.csv", CLOSE)
    y = sp.read_returns(tmp_path / "today.csv", CLOSE, encoding=GREEK)
    np.testing.assert_allclose(y, returns, atol=1e-14)

    fit = sp.sample(sp.GARCH(y), groups=2, particles=64, seed=1, settings=sp.Settings.paper())
    greek_prices(tmp_path / "tomorrow.csv", 32)
    assert fit.update(tmp_path / "tomorrow.csv").model.size == 31


@pytest.mark.parametrize(
    ("content", "encoding", "cause"),
    [
        ("Zürich,1\n".encode("cp1252"), "utf-8", "not text in utf-8 .*encoding="),
        (b"a,1\n", "klingon", "encoding='klingon' is unknown"),
        (b"a,1\n", "hex", "encoding='hex' is unknown"),
        ("a,1\n".encode("utf-16-le"), "utf-8", "needs another encoding="),
        (bytes(range(256)) * 4, None, "not text in a usual encoding.*encoding="),
    ],
)
def test_what_cannot_be_decoded_is_refused(tmp_path, content, encoding, cause):
    (tmp_path / "file.csv").write_bytes(content)
    with pytest.raises(sp.InputError, match=f"file.csv: .*{cause}"):
        sp.read_returns(tmp_path / "file.csv", encoding=encoding)
