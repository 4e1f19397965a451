"""Whole runs: passes, updates and clusters."""
