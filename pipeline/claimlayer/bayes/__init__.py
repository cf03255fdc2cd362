"""Bayesian models on triangles."""
