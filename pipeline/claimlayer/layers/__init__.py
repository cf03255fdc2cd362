"""Models fitted on individual claims."""
