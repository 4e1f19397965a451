"""The default estimator, which learns a proposal, freezes it, and estimates by importance sampling.

docs/method.md describes the method. Each routine takes many targets at once. `learning` has the
outline of the first three stages:

- Search: `search` climbs to the posterior's peaks, with `optimizer`, and `tempering` runs the paper's
  simulator from the prior.
- Fit: `mixture_learning` refits a `mixture_proposal` in rounds. For a hierarchy, the `flow` modules
  search and fit in its place.
- Freeze: `effort` says when learning has gone far enough, and how many draws the estimate needs.
- Estimate: `estimating` makes each group's draws, and `estimates` combines the groups. `record` does
  both for the predictive record.
- Check: `checks` has the diagnostics.
"""
