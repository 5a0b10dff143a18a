"""Import a lab's own electrode basis, from any of the forms that field solvers write."""
