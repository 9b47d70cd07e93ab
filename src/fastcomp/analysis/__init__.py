"""One call, from a data frame to a report.

`_run` takes the steps, once `_columns` has found the data. `_trees` chooses a depth, and
`_patients` describes the cohort. All that is found goes into a `_study`, in a reader's `_units`.
From that are written the `_answer`, the `_methods`, and the `_page` with its `_figures`.
"""

from fastcomp.analysis._result import Report
from fastcomp.analysis._run import analyze

__all__ = ["Report", "analyze"]
