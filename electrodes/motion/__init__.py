"""Two ions under played codes: forces, integrators and final energies."""
