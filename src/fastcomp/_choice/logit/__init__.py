"""The logit clinician, who finds close calls hard and may have a habit."""
