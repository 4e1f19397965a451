"""The default sampler: learn a proposal, freeze it, and estimate once by importance sampling."""
