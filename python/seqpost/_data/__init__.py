"""Checks and arranges data that are in memory: dates, frames and labels."""
