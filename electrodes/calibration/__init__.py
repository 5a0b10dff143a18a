"""Measure a lab's errors with its own ions, and find the codes that cool there."""
