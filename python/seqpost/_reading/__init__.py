"""From files and indexes to series."""
