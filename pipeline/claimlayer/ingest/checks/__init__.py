"""Faults, control totals and warnings about the data."""
