"""Studies carried out: the methods run on a Book, and their results compared."""
