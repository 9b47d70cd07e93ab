"""The exact search for a shallow policy tree."""
