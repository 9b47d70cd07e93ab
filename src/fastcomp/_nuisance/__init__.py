"""The nuisance models: of the outcomes and of the arm received, and their cross-fitting."""
