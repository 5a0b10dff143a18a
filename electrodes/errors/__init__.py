"""How a lab differs from its description, and how much of that a waveform tolerates."""
