"""Many fits at once, and a saved set of them."""

import json
import os
import pickle
import shutil
import threading

import numpy as np
import pytest
import seqpost as sp
from scipy import stats
from seqpost._api import batches
from seqpost._ground.seeds import stream_key
from seqpost._storage import sets
from support import assert_same_bits

OPTIONS = {"seed": 1, "nse": 0.05, "threads": 1}
# For tests of names and files, the paper's sampler spares the search for modes.
QUICK = {"settings": sp.Settings.paper(), "groups": 2, "particles": 32, "seed": 1, "threads": 1}
Y = np.linspace(-1, 2, 8)


def normal_mean(fault=None):
    """A model whose likelihood goes wrong only once the sampler gives it many draws."""

    def log_density(p, start, stop):
        values = stats.norm.logpdf(Y[start:stop], p["mu"][:, None])
        return fault(values) if fault and len(values) > 16 else values

    return sp.PythonModel({"mu": stats.norm()}, len(Y), log_density)


def raising(error):
    def fault(values):
        raise error

    return fault


@pytest.fixture(scope="module")
def two(returns):
    return sp.sample_many({"a": sp.GARCH(returns[:20]), "b": sp.GARCH(returns[:30])}, **QUICK)


def sizes(fits):
    return {name: fit.model.size for name, fit in fits.items()}


def test_a_batch_keeps_its_order_and_the_bits_of_each_fit_alone(returns):
    spans = {"z": slice(0, 60), "new": slice(0, 15), "a": slice(200, 290)}
    models = {name: sp.GARCH(returns[span]) for name, span in spans.items()}
    with pytest.warns(UserWarning, match=r"1 of 3 models: new \(burn_in") as warned:
        fits = sp.sample_many(models, burn_in=20, **OPTIONS)
    assert [warning.filename for warning in warned] == [__file__]
    assert isinstance(fits, dict) and list(fits) == ["z", "a"] and list(fits.failed) == ["new"]
    assert isinstance(fits.failed["new"], sp.InputError)
    for name, fit in fits.items():
        alone = sp.sample(models[name], burn_in=20, **OPTIONS | {"seed": stream_key(1, name) >> 16})
        assert_same_bits(fit, alone)

    assert repr(fits).startswith("2 fits, and 1 failed\n") and "new failed: burn_in" in repr(fits)
    with pytest.raises(KeyError, match="new has no fit: burn_in"):
        fits["new"]
    table = fits.table()
    assert table.loc["a", "beta"] == fits["a"].moments().loc["beta", "mean"]
    assert table.loc["z", "log_ml_nse"] == fits["z"].log_ml.nse
    assert table["failure"].astype(bool).to_dict() == {"z": False, "a": False, "new": True}
    assert list(pickle.loads(pickle.dumps(fits)).failed) == ["new"]


def test_a_model_that_fails_in_mid_run_costs_only_itself():
    models = {
        "first": normal_mean(),
        "raises": normal_mean(raising(ZeroDivisionError("my own slip"))),
        "impossible": normal_mean(lambda values: values - np.inf),
        "last": normal_mean(),
    }
    with pytest.warns(UserWarning, match="2 of 4 models"):
        fits = sp.sample_many(models, **OPTIONS)
    assert list(fits) == ["first", "last"] and list(fits.failed) == ["raises", "impossible"]
    assert "my own slip" in str(fits.failed["raises"])
    exact = stats.multivariate_normal(cov=np.eye(len(Y)) + 1).logpdf(Y)
    for fit in fits.values():
        assert abs(fit.log_ml.value - exact) < 4 * fit.log_ml.nse < 0.3
    assert_same_bits(fits["last"], sp.sample_many({"last": models["last"]}, **OPTIONS)["last"])


def test_ctrl_c_stops_the_whole_call():
    with pytest.raises(KeyboardInterrupt):
        sp.sample_many(
            {"a": normal_mean(raising(KeyboardInterrupt())), "b": normal_mean()}, **QUICK
        )


def test_a_comparison_needs_every_fit(returns):
    models = {"normal": sp.GARCH(returns[:20]), "t": sp.GARCH(returns[:20], "t")}
    with pytest.raises(sp.InputError, match=r"^normal: report_at"):
        sp.compare(models, report_at=30, **QUICK)


@pytest.mark.parametrize(
    "mistake",
    [
        {"groups": 1},
        {"particles": 0},
        {"nse": -1},
        {"nse": 0.1, "settings": sp.Settings.paper()},
        {"settings": "paper"},
        {"device": "abacus"},
        {"device": []},
        {"threads": 0},
        {"precision": "half"},
        {"burn_in": -1},
        {"burn_in": "soon"},
        {"report_at": [0]},
        {"functions": {"f": 1}},
        {"design_groups": 4},
        {"checkpoint": "run.nc"},
        {"seed": -1},
    ],
    ids=str,
)
def test_a_mistake_in_the_call_raises(mistake):
    with pytest.raises(sp.InputError, match=next(iter(mistake))):
        sp.sample_many({"a": normal_mean()}, **mistake)


def test_what_is_no_option_or_no_model_raises():
    with pytest.raises(TypeError, match="partcles"):
        sp.sample_many({"a": normal_mean()}, partcles=64)
    with pytest.raises(sp.InputError, match="b: model must be"):
        sp.sample_many({"a": normal_mean(), "b": Y})
    assert sp.sample_many({}) == {}


def test_many_models_run_in_even_batches_under_one_bar(monkeypatch, capsys, two):
    lengths = []

    def run_together(prepared, show):
        lengths.append(len(prepared))
        show("learning", 0.5, "")
        return [two["a"]] * len(prepared)

    monkeypatch.setattr(batches, "run_together", run_together)
    models = dict.fromkeys(range(130), two["a"].model)
    fits = sp.sample_many(models, device="cpu", progress=True, **QUICK)
    assert lengths == [43, 43, 44] and list(fits) == list(models)
    shares = [line.split()[3] for line in capsys.readouterr().err.splitlines()]
    assert shares == ["0%", "33%", "66%", "100%"]
    assert len(repr(fits).splitlines()) < 15


@pytest.mark.slow
def test_a_cluster_gives_the_same_bits_and_loses_only_what_fails(returns):
    distributed = pytest.importorskip("distributed")
    y, lock = Y, threading.Lock()

    class Unrebuildable(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} and {second}")

    def raises(p, start, stop):
        if len(p["mu"]) > 16:
            raise Unrebuildable("this", "that")
        return stats.norm.logpdf(y[start:stop], p["mu"][:, None])

    def cannot_travel(p, start, stop):
        with lock:
            return stats.norm.logpdf(y[start:stop], p["mu"][:, None])

    models = {size: sp.GARCH(returns[:size]) for size in (50, 5, 40, 30)}
    own = {f.__name__: sp.PythonModel({"mu": stats.norm()}, 8, f) for f in (raises, cannot_travel)}
    options = OPTIONS | {"burn_in": 6}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=2, **local) as client:
        with pytest.warns(UserWarning, match="3 of 6"):
            fits = sp.sample_many(models | own, client=client, **options)
        with pytest.raises(sp.InputError, match="device must be"):
            sp.sample_many(models, client=client, device="abacus")
    assert list(fits) == [50, 40, 30] and list(fits.failed) == [5, "raises", "cannot_travel"]
    assert "this and that" in str(fits.failed["raises"])
    here = sp.sample_many({name: models[name] for name in fits}, **options)
    for name, fit in fits.items():
        assert_same_bits(fit, here[name])


def test_file_names_are_safe_and_distinct_on_any_file_system():
    names = ["AAPL", "BRK.B", "abc", "ABC", "a/b", "a_b", "a:b", "../up", "", ".", "CON", "nul.x"]
    names += ["-rf", "\u00e9", "e\u0301", "x" * 300, "x" * 301, "a\0\n", 7, "7", "index.json"]
    files = sets.file_names(names)
    assert (files["AAPL"], files["BRK.B"], files["a_b"]) == ("AAPL.nc", "BRK.B.nc", "a_b.nc")
    assert len({file.lower() for file in files.values()}) == len(names)
    for file in files.values():
        assert file.isascii() and file.isprintable() and not set(file) & set('/\\:*?"<>| ')
        assert len(file) < 64 and file[0] not in ".-"
        assert file.split(".")[0].lower() not in ("con", "nul")


def test_a_saved_set_comes_back_and_replaces_an_older_one(two, tmp_path):
    folder = tmp_path / "set"
    two.save(folder)
    (folder / "notes.txt").write_text("mine")
    shutil.copy(folder / "a.nc", folder / "stray.nc")
    sp.Fits({"../b": two["b"], np.int64(7): two["a"], "c": ValueError("no luck")}).save(folder)
    with pytest.warns(UserWarning, match="no luck"):
        again = sp.load(folder)
    assert sizes(again) == {"../b": 30, 7: 20} and list(again.failed) == ["c"]
    assert_same_bits(again["../b"], two["b"])
    assert os.listdir(tmp_path) == ["set"] and (folder / "notes.txt").exists()
    assert not (folder / "a.nc").exists() and not list(folder.glob(".saving*"))


@pytest.mark.parametrize("renames", range(5))
def test_a_save_that_stops_anywhere_leaves_one_whole_set(two, tmp_path, monkeypatch, renames):
    two.save(tmp_path)
    replace, allowed = os.replace, iter(range(renames))

    def stopping(source, target):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", stopping)
        sp.Fits({"a": two["b"], "b": two["a"]}).save(tmp_path)
    # The third file to take its name is the index.
    assert sizes(sp.load(tmp_path)) == ({"a": 20, "b": 30} if renames < 3 else {"a": 30, "b": 20})


def test_a_damaged_fit_costs_only_itself(two, tmp_path):
    two.save(tmp_path)
    (tmp_path / "a.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:500])
    with pytest.warns(UserWarning, match="damaged"):
        assert list(sp.load(tmp_path)) == ["b"]


def test_a_set_of_ones_own_models_takes_them_again(tmp_path):
    models = {"a": normal_mean()}
    sp.sample_many(models, **QUICK).save(tmp_path)
    assert sp.load(tmp_path)["a"].model is None
    assert sp.load(tmp_path, model=models)["a"].model.size == len(Y)
    with pytest.raises(sp.InputError, match="must map"):
        sp.load(tmp_path, model=models["a"])


def test_what_is_no_set_is_neither_read_nor_overwritten(two, tmp_path):
    two["a"].save(tmp_path / "a.nc")
    with pytest.raises(sp.InputError, match="no saved set"):
        sp.load(tmp_path)
    with pytest.raises(sp.InputError, match="belong to no set"):
        two.save(tmp_path)
    with pytest.raises(sp.InputError, match="it is a file"):
        two.save(tmp_path / "a.nc")
    with pytest.raises(sp.InputError, match="strings or whole numbers"):
        sp.Fits({("a", 1): two["a"]}).save(tmp_path / "set")
    assert os.listdir(tmp_path) == ["a.nc"]

    two.save(tmp_path / "set")
    index = tmp_path / "set" / "index.json"
    index.write_text(index.read_text().replace('"a.nc"', '"../a.nc"'))
    with pytest.raises(sp.InputError, match="damaged"):
        sp.load(index.parent)
    index.write_text(json.dumps({"another": "program"}))
    with pytest.raises(sp.InputError, match="not the index"):
        two.save(index.parent)
