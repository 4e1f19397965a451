"""Data in memory: dates, frames and labels."""
