"""The claim-level models other than the layers, and what all claim-level models share."""
