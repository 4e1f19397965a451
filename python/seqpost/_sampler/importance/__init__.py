"""The default estimator, which learns a proposal, freezes it and draws from it."""
