"""The ranges of a segment's reserve, and their tables."""
