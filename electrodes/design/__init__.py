"""The search for a waveform, and the steps from one protocol to its codes."""
