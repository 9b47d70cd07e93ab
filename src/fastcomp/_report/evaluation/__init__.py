"""An evaluation in words: the `values` that it reads, its `verdicts`, `tables` and `summary`."""
