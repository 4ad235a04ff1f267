"""Scans: from arguments to a grid, to tiles, to a result."""
