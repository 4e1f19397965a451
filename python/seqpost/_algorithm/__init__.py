"""The paper. Start at simulator.py, which is its Algorithm 1."""
