"""From an oscilloscope's text file to one step response."""
