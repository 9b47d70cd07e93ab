"""Fit a model that the user supplied: seeded, on copies of the data, on the columns it expects."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import starmap
from typing import Any, TypeVar

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.decoding import decode, with_gaps
from fastcomp._data.encoding import Encoder
from fastcomp._nuisance.outcomes.model_parts import (
    class_names,
    frozen_predictors,
    is_frozen,
    is_pipeline,
    parts_of,
    settings_of,
    unfrozen_parts,
    walk,
)
from fastcomp._nuisance.outcomes.weighted_fit import fit_sample
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import listing

Fitted = TypeVar("Fitted")

_SEEDS = 2**31  # so that a seed fits a signed 32-bit integer
_COLUMNS_LISTED = 12  # in a message
_COLUMN_AWARE = {"ColumnTransformer", "OneHotEncoder", "OrdinalEncoder", "TargetEncoder"}
# Settings that refer to columns by their places, names or types, as in the libraries of boosting.
_BY_COLUMN = re.compile(
    r"_cst$|constraint|^mc$|^(cat|categorical|text|ignored)_(feature|column)|^enable_categorical$"
    r"|^feature_(weights|types|contri|penalty)|_by_feature$|^(lower|upper)_bounds$"
)
# The models in these settings are handed other models' predictions, or the outcome.
_SETTINGS_WITHOUT_X = "final_estimator", "transformer"
# What a model may raise when it is given columns that it did not expect.
_INPUT_ERRORS = ValueError, TypeError, LookupError, AttributeError


def require_estimator(model: Any, option: str) -> None:
    """Refuse a model that cannot be fitted. Some gain their other methods only once they are."""
    if isinstance(model, type) or not hasattr(model, "fit"):
        raise TypeError(f"{option} must be an instance with a fit method, not {model!r}.")


def seeded_copy(model: Any, stream: np.random.Generator) -> Any:
    """Return an unfitted copy, in which each random_state left at None is drawn from the stream."""
    if hasattr(model, "__sklearn_clone__"):
        fresh = model.__sklearn_clone__()
    else:
        fresh = copy.deepcopy(model)
    if hasattr(fresh, "get_params") and hasattr(fresh, "set_params") and not is_frozen(fresh):
        for name, value in sorted(fresh.get_params().items()):
            if name.split("__")[-1] == "random_state" and value is None:
                fresh.set_params(**{name: int(stream.integers(_SEEDS))})
    for part in unfrozen_parts(fresh):  # get_params leaves out splitters and search grids
        if hasattr(part, "random_state") and part.random_state is None:
            part.random_state = int(stream.integers(_SEEDS))
    return fresh


def class_probabilities(model: Any, inputs: Any, count: int, labels: Sequence[Any] = ()) -> Floats:
    """Return a classifier's probabilities (n, count), in the order of the codes from zero.

    We fit it to those codes. A frozen one was fitted by the user, so `labels` are tried first.
    """
    probabilities = np.asarray(model.predict_proba(inputs))
    classes = getattr(model, "classes_", None)
    if classes is None or probabilities.shape[1:] != (len(classes),):
        return probabilities
    found = np.asarray(classes, dtype=object).tolist()
    codes = range(count)
    namings = (labels, codes) if frozen_predictors(model) else (codes, labels)
    for wanted in namings:
        if len(found) == len(wanted) and all(each in found for each in wanted):
            return probabilities[:, [found.index(each) for each in wanted]]
    raise ValueError(
        f"The classes of {type(model).__name__} are {listing(found)}, but they should be "
        f"{listing(labels or codes)}. Pass a model that is not yet fitted, or one fitted on those."
    )


def _is_column_aware(model: Any) -> bool:
    """Return whether it picks or encodes columns itself, and so expects the user's own."""
    if is_frozen(model) and hasattr(model, "feature_names_in_"):
        return True
    return not _COLUMN_AWARE.isdisjoint(class_names(model))


def _says_of_columns(name: str, value: Any) -> bool:
    """Return whether a setting, or a search's grid of them, says something of single columns."""
    if name.startswith("param_"):
        grids = value if isinstance(value, list) else [value]
        entries = (item for grid in grids if isinstance(grid, Mapping) for item in grid.items())
        return any(
            _says_of_columns(key.split("__")[-1], option)
            for key, options in entries
            if isinstance(options, list | tuple)
            for option in options
        )
    if not _BY_COLUMN.search(name):
        return False
    if isinstance(value, str):  # XGBoost and LightGBM take lists as text
        return bool(re.search(r"\d|^name:", value))
    return value is True or (isinstance(value, Sized) and len(value) > 0)


def _has_settings_by_column(model: Any) -> bool:
    """Return whether it has such a setting, or any part of it that is given the covariates does."""
    settings = settings_of(model)
    values = [value for name, value in settings.items() if name not in _SETTINGS_WITHOUT_X]
    parts = () if is_frozen(model) else parts_of(values)
    return any(starmap(_says_of_columns, settings.items())) or any(
        map(_has_settings_by_column, parts)
    )


def _may_pick_columns(model: Any) -> bool:
    """Return whether it is a transformer whose code is not scikit-learn's own."""
    foreign = not type(model).__module__.startswith("sklearn.")
    transforms = hasattr(model, "transform") and not hasattr(model, "predict")
    return transforms and (foreign or type(model).__name__ == "FunctionTransformer")


def _parts_handed_x(model: Any) -> list[Any]:
    """Return the parts to which the model passes X on unchanged."""
    if is_frozen(model):
        return [] if hasattr(model, "feature_names_in_") else [model.estimator]
    if is_pipeline(model):
        return list(parts_of(model.steps))[:1]
    if _is_column_aware(model):
        return []
    settings = settings_of(model)
    values = [value for name, value in settings.items() if name not in _SETTINGS_WITHOUT_X]
    return [part for part in parts_of(values) if hasattr(part, "fit")]


def _first_readers(model: Any) -> Iterator[Any]:
    """Yield the innermost parts of a model that are handed X as it comes."""
    parts = _parts_handed_x(model)
    if not parts:
        yield model
    for part in parts:
        yield from _first_readers(part)


def _may_take_gaps(model: Any) -> bool:
    """Return whether it, or some part of it, says that it takes missing values."""
    for part in walk(model):
        with suppress(AttributeError, TypeError, ValueError):
            if part.__sklearn_tags__().input_tags.allow_nan:
                return True
    return False


@dataclass(frozen=True)
class ModelInputs:
    """Which columns a model is given."""

    encoder: Encoder | None = None  # to give it the user's own; otherwise it gets the encoded ones
    note: str = ""  # where it was unclear which the model expects
    gaps: Encoder | None = None  # to give it missing values, in place of those that were filled in

    def inputs(self, X: Floats) -> Any:
        """Return encoded patients as the model takes them, in a copy that it may overwrite."""
        if self.encoder:
            return decode(self.encoder, X, self.gaps is not None)
        if self.gaps:
            return with_gaps(self.gaps, X)
        return X.copy()

    def try_gaps(self, X: Floats, predictors: list[Callable[[Floats], Any]]) -> None:
        """Raise unless each predictor copes with these patients, and with one who has every gap.

        A model can take missing values when it is fitted, and still fail on other patients'.
        """
        if not self.gaps:
            return
        X = np.vstack([X, self.gaps.all_gaps(X[:1])])
        if not all(np.isfinite(predict(X)).all() for predict in predictors):
            raise ValueError("The model predicts nothing for patients with missing values.")

    def fit(self, model: Any, patients: Cohort, y: np.ndarray) -> Any:
        """Fit the model to copies of the data, and return it."""
        X = self.inputs(patients.X)
        fit_sample(model, X, y.copy(), copy.copy(patients.weights), copy.copy(patients.groups))
        return model


def _inputs_to_try(model: Any, encoder: Encoder) -> list[ModelInputs]:
    """Return the columns to try the model on: first those that it seems to expect, then others.

    One that refers to columns gets the encoded ones only if each is still in its place.
    """
    readers = list(_first_readers(model))
    in_place = [ModelInputs()] * (encoder.sources == list(range(len(encoder.names))))
    if any(map(_is_column_aware, readers)):
        return [ModelInputs(encoder), *in_place]
    if _has_settings_by_column(model):  # such models take categories, but no text
        kinds = tuple("category" if kind == "str" else kind for kind in encoder.kinds)
        return [ModelInputs(replace(encoder, kinds=kinds)), *in_place]
    if not any(map(_may_pick_columns, readers)):
        return [ModelInputs()]
    note = ""
    if any(levels is not None for levels in encoder.levels):  # so encoding changes the columns
        note = (
            f"The model {type(model).__name__} may pick or encode columns, and it sees the encoded "
            f"columns ({listing(encoder.features, _COLUMNS_LISTED)}), as an array. To give it your "
            f"own columns ({listing(encoder.names, _COLUMNS_LISTED)}), start it with a "
            "ColumnTransformer."
        )
    return [ModelInputs(note=note), ModelInputs(encoder)]


def first_that_works(model: Any, encoder: Encoder, fit: Callable[[ModelInputs], Fitted]) -> Fitted:
    """Return what `fit` gives on the first kind of inputs that the model takes.

    If it takes none, the error is that from the columns which it seemed to expect.
    """
    expected, *others = _inputs_to_try(model, encoder)
    if encoder.flagged and _may_take_gaps(model):
        with suppress(*_INPUT_ERRORS):
            return fit(replace(expected, gaps=encoder))
    try:
        return fit(expected)
    except _INPUT_ERRORS as error:
        for inputs in others:
            with suppress(*_INPUT_ERRORS):
                return fit(inputs)
        if expected.encoder:
            error.add_note(
                f"The model {type(model).__name__} refers to columns, so it was given your own "
                f"({listing(encoder.names, _COLUMNS_LISTED)}). It must take those as they are, "
                "or start with a ColumnTransformer that encodes them."
            )
        raise
