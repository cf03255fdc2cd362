"""The range methods. `catalogue` names them all, and `range_results` turns what they draw into tables."""
