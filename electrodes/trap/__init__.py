"""A trap's potentials near its axis, and the built-in trap."""
