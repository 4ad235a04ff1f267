"""Measure how fast scans run on this machine."""
