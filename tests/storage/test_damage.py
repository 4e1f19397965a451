"""Nothing is lost and nothing hangs: rival updates, a damaged cache and damaged files."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import seqpost as sp
from support import python

SMALL = {"groups": 4, "particles": 128, "seed": 1}
OLD = Path(__file__).parents[1] / "promises" / "v2" / "garch.nc"


@pytest.mark.slow
def test_an_update_waits_for_another_and_keeps_its_rows(tmp_path):
    from seqpost._ground.files import locked

    closes, path = sp.datasets.sp500(prices=True).rename("Close"), tmp_path / "fit.nc"
    closes[:70].to_csv(tmp_path / "a.csv")
    closes[69:75].to_csv(tmp_path / "b.csv")
    (first := sp.sample(sp.GARCH(sp.datasets.sp500()[:60]), **SMALL)).save(path)
    command = [sys.executable, "-c", "from seqpost._cli import main; main()", "update", path]
    with locked(path):
        rival = subprocess.Popen([*command, tmp_path / "b.csv"], stdout=subprocess.DEVNULL)
        with pytest.raises(subprocess.TimeoutExpired):
            rival.wait(5)
        first.update(tmp_path / "a.csv").save(path)
    assert rival.wait() == 0
    assert sp.load(path).model.size == 74
    assert sorted(os.listdir(tmp_path)) == [".fit.nc.lock", "a.csv", "b.csv", "fit.nc"]


@pytest.mark.slow
def test_a_damaged_library_in_the_cache_is_built_again(tmp_path):
    code = "import normal_mean; print(normal_mean.model([1.0]).log_likelihood([[1.0]])[0])"
    env = os.environ | {
        "SEQPOST_CACHE": str(tmp_path),
        "PYTHONPATH": str(Path(__file__).parents[1]),
    }
    expected = python(code, env=env).stdout
    (library,) = tmp_path.glob("*.so")
    os.truncate(library, 5000)
    assert python(code, env=env).stdout == expected and expected.startswith("-0.9189")


@pytest.mark.slow
@pytest.mark.parametrize("offset", [512, 2048, 2560, 4096])
@pytest.mark.parametrize("is_old", [False, True])
def test_a_zeroed_sector_is_named_as_damage(offset, is_old, tmp_path):
    path = tmp_path / "fit.nc"
    sp.load(OLD).save(path)
    raw = bytearray((OLD if is_old else path).read_bytes())
    is_damaged, raw[offset : offset + 512] = any(raw[offset : offset + 512]), bytes(512)
    path.write_bytes(raw)
    done = python(f"import seqpost as sp; print(sp.load({str(path)!r}).log_ml)", timeout=120)
    # A sector may hold only what netCDF's readers need, and then the checksum still vouches.
    assert (is_damaged and "is damaged" in done.stderr) or done.stdout == f"{sp.load(OLD).log_ml}\n"
