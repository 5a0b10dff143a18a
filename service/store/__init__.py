"""Everything that is kept: one SQLite file, and a folder for each uploaded trap."""
