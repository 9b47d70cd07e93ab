"""Times to an event, through the pooled model of each cause's hazard.

`bins` cuts time, and `cox` fits hazards over the bins. `model` turns those of the causes into mean
outcomes. `censoring` fits those of being lost and of entering, and `error` gives the uncertainty.
"""
