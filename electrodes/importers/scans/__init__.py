"""Scans that ARTIQ and ndscan have saved, as readings for a calibration."""
