"""The sequential posterior simulator of Durham and Geweke (2013)."""
