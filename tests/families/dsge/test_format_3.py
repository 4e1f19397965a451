"""A DSGE fit from format 3 keeps the meaning that its model file had then. Nothing is compiled."""

import numpy as np
import pytest
from seqpost._families.dsge import diagnosis
from seqpost._families.dsge.likelihood import DSGELikelihood
from seqpost._families.dsge.modfile.options import Start
from seqpost._priors.terms import scalar
from seqpost._storage.migrations.dsge import upgrade_dsge

PAIR = """var y x; varexo e u; parameters mu level;
mu = 3; level = 1;
model; y = mu + e; x = mu + u; end;
steady_state_model; y = mu; x = mu; end;
shocks; var e = 1; var u = 1; end;
varobs y x;
estimated_params; mu, normal_pdf, 3, 1; end;
"""


def migrate(text, terms=(), **overrides):
    lines = [["m.mod", number, line] for number, line in enumerate(text.splitlines(), 1)]
    stored = {
        "options": {"lines": lines, "changes": overrides},
        "prior": {"terms": [term.to_tree() for term in terms]},
        "warnings": [],
    }
    upgrade_dsge(stored)
    model = DSGELikelihood()
    model.name, model.warnings = "m", stored["warnings"]
    model.lines, model.overrides = stored["options"]["lines"], stored["options"]["changes"]
    model.interpret()
    return model


@pytest.mark.parametrize(
    ("statements", "covariance"),
    [
        ("a = 2; level = a; shocks; var e; stderr level; end;", [[4, 0], [0, 1]]),
        (
            "verbatim;\nlevel = 3;\nif 0\nlevel = 5;\nend\nend;\nshocks; var u = level; end;",
            [[1, 0], [0, 3]],
        ),
        ("shocks; corr e, u = level/2; end; level = 2; shocks; var e = 4; end;", [[4, 1], [1, 1]]),
        ("shocks; corr e, u = 0.5; var u, e = 0.1; end;", [[1, 0.1], [0.1, 1]]),
        ("shocks(overwrite); var u = 2; end;", [[0, 0], [0, 2]]),
        ("initval; y = 2; end; initval; x = 1; end; shocks; var u = y + x; end;", [[1, 0], [0, 1]]),
        ("initval; y = 2; end;\ncopy = y;\nsteady; shocks; var u = copy*y; end;", [[1, 0], [0, 4]]),
        ("Sigma_e = [9 0;\n9];\nestimation; shocks; var e = 4; end;", [[1, 0], [0, 1]]),
    ],
)
def test_the_shocks_are_as_they_were(statements, covariance):
    point = migrate(PAIR + statements).linearise([3.0])
    np.testing.assert_allclose(point.shock_covariance, covariance)


def test_no_option_is_inherited_and_later_priors_are_added():
    model = migrate(
        PAIR + "stoch_simul(loglinear);\nestimation(noconstant, kalman_algo=3, presample=2);\n"
        "estimated_params; level, normal_pdf, 0, 1; end;\nestimation;"
    )
    options = model.estimation
    assert list(model.file.estimated) == [("mu",), ("level",)]
    assert (options.start, options.presample) == (Start.STATIONARY, 2)
    assert not options.is_loglinear and not options.has_constant and not model.warnings


def test_a_diffuse_filter_overrides_a_wide_start_and_checks_the_steady_state():
    options = migrate(PAIR + "estimation(lik_init=2);", diffuse_filter=True).estimation
    assert options.start == Start.DIFFUSE and options.checks_steady_state


def test_the_steady_state_need_not_solve_a_dynamic_equation():
    tagged = "[static] y = mu; [dynamic] y = 0.5*y(-1) + e;"
    model = migrate(PAIR.replace("y = mu + e;", tagged))
    point = model.linearise([3.0])
    assert not diagnosis.steady_state_fault(model.kernel, model.estimation, point)
    np.testing.assert_array_equal(point.dynamic.jacobians[:3, 0, 0], [-0.5, 1, 0])


def test_a_meaning_that_no_file_can_keep_gets_a_warning():
    (warning,) = migrate(PAIR + "estimation(lik_init=2, qz_criterium=0.99);").warnings
    assert "ruled out unit roots" in warning
    text = PAIR + "shocks; corr e, u = 0.5; end; estimated_params; stderr e, normal_pdf, 1, 1; end;"
    assert "negative stderr e" in migrate(text, [scalar("stderr e", "norm", 1, 1)]).warnings[0]
    assert not migrate(text, [scalar("stderr e", "gamma", a=2.0)]).warnings
