"""A shallow tree that stands in for a fitted rule."""
