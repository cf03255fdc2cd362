"""The study file: what to read, what to fit and which ranges to draw."""
