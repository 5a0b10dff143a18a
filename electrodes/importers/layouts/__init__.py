"""Chips that are known by their electrodes' shapes."""
