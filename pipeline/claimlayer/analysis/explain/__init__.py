"""Why a segment's estimates are what they are."""
