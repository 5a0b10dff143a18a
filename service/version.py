"""The versions that results carry."""

from importlib import metadata

VERSION = metadata.version("dxwave")

ALGORITHM_VERSION = 4
"""Part of every ID. Raise it when the same request would give different samples."""

DOCUMENT_VERSION = 1
"""Raise it when a stored document would need converting. A new optional field needs no change."""
