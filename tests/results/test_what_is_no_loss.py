"""Measures of risk are not reported where they mean nothing."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from seqpost._results.backtest import risk_tests


@pytest.fixture(scope="module")
def logit():
    voters = sp.datasets.election()[:200]
    voters["vote"] = np.where(voters["vote"] == "Dole", "Yes", "no")
    model = sp.Logit.from_formula("vote ~ conservatism", voters)
    return sp.sample(model, groups=4, particles=128, seed=1)


def test_a_logit_says_which_outcome_is_its_base(logit):
    assert logit.coefficients().loc["conservatism", "upper"] < 0
    assert "A positive coefficient favours 'no' over 'Yes'." in str(logit)


@pytest.mark.parametrize("method", ["backtest", "past_value_at_risk", "checks"])
def test_a_logit_has_no_record_of_risk_and_says_what_it_has(logit, method):
    with pytest.raises(sp.InputError, match=r"does not apply.*marginal_effects"):
        getattr(logit, method)()


def test_the_shortfall_is_tested_only_if_it_is_a_loss():
    outcome = np.tile([0, 0, 0, -3.0, 0, 0, 0, -5.0], 5)
    record = pd.DataFrame({"outcome": outcome, "expected_shortfall": 2.0, "exceeded": outcome < 0})
    test = risk_tests(record, 0.25, 1).loc["expected shortfall"]
    assert test["p_value"] < 0.01 and "2.00 times" in test["detail"]

    gains = record.assign(outcome=outcome + 10, expected_shortfall=-8.0)
    test = risk_tests(gains, 0.25, 1).loc["expected shortfall"]
    assert np.isnan(test["p_value"]) and "gains" in test["detail"]
