"""The checked claim history: a Book, its segments, and their blocks of claims. It knows nothing of DuckDB."""
