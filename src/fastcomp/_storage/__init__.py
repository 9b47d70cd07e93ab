"""Saved files and pickles, and the migrations that keep old ones opening."""
