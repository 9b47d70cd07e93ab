"""Reasons to doubt a result. `table` lists them, and `withholding` masks what they void."""
