"""What a migration changes in an old file. tests/promises opens the released files themselves."""

import copy
from pathlib import Path

import pandas as pd
import pytest
import seqpost as sp
from seqpost._api.design import inner_design
from seqpost._api.registry import built_in_class
from seqpost._model.compiled import restore_model
from seqpost._model.model import inner_model
from seqpost._model.stored_fields import stored_values
from seqpost._storage import migrations, netcdf
from seqpost._storage.checkpoint import design_checksum

V3 = Path(__file__).parents[1] / "promises" / "v3"
SMALL = {"groups": 4, "particles": 64, "seed": 1}


@pytest.fixture
def load_as_format_3(tmp_path, monkeypatch):
    """Gives a function that writes a fit's tree as format 3, and loads that file."""

    def load(tree):
        with monkeypatch.context() as earlier:
            earlier.setattr(netcdf, "FORMAT_VERSION", 3)
            netcdf.write(tmp_path / "old.nc", "fit", tree)
        return sp.load(tmp_path / "old.nc")

    return load


def released_tree(name):
    return netcdf.read(V3 / f"{name}.nc", ("fit",))[2]


def test_an_old_fit_goes_on_reading_files_as_it_did(load_as_format_3):
    tree = released_tree("garch")
    origin = {"file": "fred.csv", "column": "INDPRO | 5", "kind": "level"}
    tree["model"]["options"] |= {"origin": origin, "reading": {"column": "INDPRO | 5"}}
    model = inner_model(load_as_format_3(tree).model)
    assert model.reading_options == {"column": "INDPRO", "overnight": "keep", "kind": "level"}


def test_a_present_fit_keeps_its_names_and_the_present_defaults(tmp_path, returns):
    y = returns[:40].rename("dose | 5")
    y.attrs = {"file": "doses.csv", "kind": "log", "reading": {"column": y.name}}
    sp.sample(sp.GARCH(y), **SMALL).save(tmp_path / "fit.nc")
    assert inner_model(sp.load(tmp_path / "fit.nc").model).reading_options == {"column": y.name}


def test_series_that_were_named_with_their_fred_codes_are_updated_from_the_file(
    load_as_format_3, tmp_path
):
    tree = released_tree("var")
    uncoded = load_as_format_3(copy.deepcopy(tree))
    tree["model"]["options"] |= {
        "series": ["a | 5", "b | 2"],
        "origin": {"file": "fred.csv", "column": "a | 5, b | 2", "kind": "level"},
        "reading": {"columns": ["a | 5", "b | 2"]},
    }
    coded = load_as_format_3(tree)

    lines = ["sasdate,a,b", "Transform:,5,2", "2012-01-01,0.5,0.25", "2012-04-01,1.5,0.75"]
    (tmp_path / "fred.csv").write_text("\n".join(lines))
    dates = pd.to_datetime(["2012-01-01", "2012-04-01"])
    levels = pd.DataFrame({"a": [0.5, 1.5], "b": [0.25, 0.75]}, dates)
    updated = coded.update(tmp_path / "fred.csv")
    assert updated.model.size == uncoded.model.size + 2
    assert updated.log_ml == uncoded.update(levels).log_ml


def test_an_old_design_keeps_the_checksum_that_its_checkpoints_hold():
    as_written = netcdf.checksum(netcdf.read(V3 / "design.nc", ("design",))[2])
    assert design_checksum(inner_design(sp.load(V3 / "design.nc"))) == as_written


@pytest.mark.parametrize(("file", "name"), [("garch", "gjr_t"), ("paper", "garch_normal")])
def test_a_garch_from_format_1_knows_its_form(file, name):
    assert inner_model(sp.load(V3.parent / "v1" / f"{file}.nc").model).form.name == name


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_every_field_of_an_old_model_has_a_place_in_its_class(version, monkeypatch):
    """Loading passes over a key that no field declares, so a renamed key would be lost in silence."""
    # These files have no seal, and a trial of each in a child process would take seconds.
    monkeypatch.setattr(netcdf, "require_readable", lambda file: None)
    checked = 0
    for path in sorted((V3.parent / version).glob("*.nc")):
        _, tree = migrations.read(path, ("fit", "design", "checkpoint"))
        stored = tree.get("model", {})
        if "class" in stored:
            model = restore_model(built_in_class(stored["class"]), stored, None)
            assert stored["options"].keys() <= stored_values(inner_model(model)).keys(), path.name
            checked += 1
    assert checked > 5
