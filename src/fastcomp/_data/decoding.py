"""From encoded covariates back to the user's own columns, in the user's kind of table."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any

import numpy as np

from fastcomp._data.encoding import Encoder
from fastcomp._runtime.arrays import Floats


def _own_column(encoder: Encoder, X: Floats, source: int, keep_gaps: bool) -> np.ndarray:
    values, kind = encoder.column(X, source), encoder.kinds[source]
    gaps = encoder.gaps(X, source) & keep_gaps
    if encoder.originals[source]:  # its levels, or a flag's words
        blank = None if encoder.container in ("polars", "pyarrow") else np.nan
        labels = np.array([*encoder.originals[source], blank], dtype=object)
        return labels[np.where(gaps, -1, values.astype(np.intp))]
    if source in encoder.flagged:  # one type, whether or not these rows have gaps
        return np.where(gaps, np.nan, values)
    converted = values.astype(kind)
    return converted if (converted == values).all() else values


def with_gaps(encoder: Encoder, X: Floats) -> Floats:
    """The encoded columns, with NaN for what was filled in and without the flags."""
    X = X.copy()
    for source in encoder.flagged:
        X[encoder.gaps(X, source), encoder.own_features(source)] = np.nan
    return np.delete(X, encoder.flags, axis=1)


def decode(encoder: Encoder, X: Floats, keep_gaps: bool = False) -> Any:
    """A new table, which a model may change as it likes. A dictionary becomes a pandas frame."""
    columns = {name: _own_column(encoder, X, j, keep_gaps) for j, name in enumerate(encoder.names)}
    declared = {
        name: [encoder.originals[j][rank] for rank in encoder.ranks_in_order(j) or (0, 1)]
        for j, name in enumerate(encoder.names)
        if encoder.kinds[j] == "category" and encoder.originals[j]
    }
    if encoder.container in ("polars", "pyarrow"):
        import narwhals as nw

        plain = {name: x.tolist() if x.dtype == object else x for name, x in columns.items()}
        kind = nw.Enum if encoder.container == "polars" else lambda _: nw.Categorical
        casts = (nw.col(name).cast(kind(levels)) for name, levels in declared.items())
        backend: Any = encoder.container
        return nw.from_dict(plain, backend=backend).with_columns(*casts).to_native()
    if encoder.named and find_spec("pandas"):
        import pandas  # narwhals would make every categorical with given levels an ordered one

        for name, levels in declared.items():
            is_ordered = encoder.is_ordered(encoder.names.index(name))
            columns[name] = pandas.Categorical(columns[name], levels, ordered=is_ordered)
        return pandas.DataFrame(columns)
    return np.column_stack(list(columns.values()))
