"""Reading values as people spell them."""
