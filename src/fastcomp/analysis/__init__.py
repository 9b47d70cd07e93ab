"""One call, from a data frame to a report.

`_run` takes the steps, once `_columns` has found the data. `_trees` chooses a depth, and `_patients`
describes the cohort. All that is found goes into a `_study`, from which `_answer`, `_methods` and
`_page` with its `_figures` are written.
"""

from fastcomp.analysis._result import Report
from fastcomp.analysis._run import analyze

__all__ = ["Report", "analyze"]
