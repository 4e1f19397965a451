"""Group terms such as (1 + x | g): their columns, their priors and the tables that kernels read."""
