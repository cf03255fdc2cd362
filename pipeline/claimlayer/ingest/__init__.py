"""From files and databases to a checked Book."""
