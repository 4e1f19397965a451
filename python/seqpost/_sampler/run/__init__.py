"""Whole runs: passes, updates, optima and clusters."""
