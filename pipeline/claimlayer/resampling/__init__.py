"""Resampled claims, and the ranges made from them."""
