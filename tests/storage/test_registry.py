"""A model's public name is all that its saved fits need to come back whole."""

from typing import Annotated

import pytest
import seqpost as sp
from seqpost._api.registry import built_in_class, built_in_classes
from seqpost._model.compiled import Compiled, CompiledModel
from seqpost._model.model import inner_model
from seqpost._model.stored_fields import Stored
from support import python

SMALL = {"groups": 4, "particles": 64, "seed": 1}
RETURNS = sp.datasets.sp500()[:40]
GARCH = inner_model(sp.GARCH(RETURNS))


class NewLikelihood(Compiled):
    source = GARCH.source
    colour: Annotated[str, Stored("colour")] = "none"


class NewFamily(CompiledModel):
    """A family that borrows the kernel and the prior of a GARCH."""

    _kind = NewLikelihood

    def __init__(self):
        model = self._inner = NewLikelihood()
        model.set_data(GARCH.rows, GARCH.dates)
        model.name, model.entry, model.prior = "new", GARCH.entry, GARCH.prior
        model.functions, model.constants = GARCH.functions, tuple(GARCH.kernel_data()[1])
        model.colour = "red"


def test_a_new_family_needs_only_its_public_name(tmp_path, monkeypatch):
    with monkeypatch.context() as later_release:
        later_release.setattr(sp, "NewFamily", NewFamily, raising=False)
        later_release.setattr(sp, "__all__", [*sp.__all__, "NewFamily"])
        assert built_in_classes()["NewFamily"] is NewFamily
        fit = sp.sample(NewFamily(), **SMALL)
        fit.save(tmp_path / "fit.nc")
        model = sp.load(tmp_path / "fit.nc").model
    assert (type(model), inner_model(model).colour) == (NewFamily, "red")
    assert (model.log_likelihood(fit.theta) == fit.model.log_likelihood(fit.theta)).all()
    with pytest.raises(sp.InputError, match="no model NewFamily; upgrade"):
        sp.load(tmp_path / "fit.nc")


def test_a_users_subclass_is_saved_as_the_built_in_model(tmp_path):
    class Mine(sp.GARCH):
        pass

    sp.sample(Mine(RETURNS), **SMALL).save(tmp_path / "fit.nc")
    assert type(sp.load(tmp_path / "fit.nc").model) is sp.GARCH


@pytest.mark.parametrize("name", ["sample", "Model", "StepModel", "_core"])
def test_a_file_can_name_nothing_but_a_built_in_model(name):
    with pytest.raises(sp.InputError, match=f"no model {name}"):
        built_in_class(name)


def test_finding_one_class_imports_no_other_family():
    code = """import sys
from seqpost._api.registry import built_in_class
built_in_class("GARCH")
print(*{name.split(".")[2] for name in sys.modules if name.startswith("seqpost._families.")})"""
    assert python(code, check=True).stdout.split() == ["volatility"]
