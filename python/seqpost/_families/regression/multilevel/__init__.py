"""Group terms: their priors, their likelihood and the posterior of their effects."""
