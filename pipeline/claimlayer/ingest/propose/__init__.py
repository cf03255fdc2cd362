"""The study that `init` proposes for a file."""
