"""The default estimator, which learns a proposal, freezes it, and estimates by importance sampling.

docs/method.md describes the method. Its stages are in these modules:

- Search: `search` finds the posterior's peaks, with `optimizer` and `evaluator`.
- Learn: `mixture_learning` fits a mixture in rounds, with `training`, `mixture_fitting` and `effort`.
  For many parameters, `flow_learning` and `flow_fitting` fit a flow in its place.
- Freeze: `freezing` fixes the number of draws before any of them is made.
- Estimate: `annealing` and `estimating` make each group's draws, and `estimates` combines the groups.
- Check: `checks` has the diagnostics.
"""
