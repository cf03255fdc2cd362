"""Methods that need only a triangle."""
