"""From a protocol's wells to samples within the hardware's limits."""
