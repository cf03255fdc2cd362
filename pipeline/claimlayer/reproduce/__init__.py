"""The papers' published tables beside ours."""
