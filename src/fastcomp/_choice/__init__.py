"""Models of how clinicians choose. `interface.py` says what each one provides."""
