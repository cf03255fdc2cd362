"""From each layout's rows to segments."""
