"""Fit a model that the user supplied: seeded, on copies of the data, on the columns it expects."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from fastcomp._data.decoding import decode, with_gaps
from fastcomp._data.encoding import Encoder
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import listing

Fitted = TypeVar("Fitted")
_COLUMN_AWARE = {"ColumnTransformer", "OneHotEncoder", "OrdinalEncoder", "TargetEncoder"}


def require_estimator(model: Any, option: str) -> None:
    """Other methods are asked for after fitting, for some models only have them then."""
    if isinstance(model, type) or not hasattr(model, "fit"):
        raise TypeError(f"{option} must be an instance with a fit method, not {model!r}.")


def _settings(model: Any) -> dict[str, Any]:
    if hasattr(model, "__sklearn_clone__"):
        return dict(model.get_params(deep=False))
    return dict(getattr(model, "__dict__", {}))


def _parts(value: Any) -> Iterator[Any]:
    """The models and splitters in a setting, however it nests lists and dictionaries."""
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _parts(item)
    elif not isinstance(value, type) and (hasattr(value, "fit") or hasattr(value, "get_n_splits")):
        yield value


def _seed_within(model: Any, stream: np.random.Generator, seen: set[int]) -> None:
    if id(model) not in seen:
        seen.add(id(model))
        if getattr(model, "random_state", 0) is None:
            model.random_state = int(stream.integers(2**31))
        for part in _parts(_settings(model)):
            _seed_within(part, stream, seen)


def seeded_copy(model: Any, stream: np.random.Generator) -> Any:
    """An unfitted copy, in which every random_state left at None is drawn from the stream."""
    fresh = getattr(model, "__sklearn_clone__", lambda: copy.deepcopy(model))()
    if hasattr(fresh, "get_params") and hasattr(fresh, "set_params"):
        for name, value in sorted(fresh.get_params().items()):
            if name.split("__")[-1] == "random_state" and value is None:
                fresh.set_params(**{name: int(stream.integers(2**31))})
    _seed_within(fresh, stream, set())  # get_params leaves out splitters and search grids
    return fresh


def is_classifier(model: Any) -> bool:
    kind = None
    with suppress(AttributeError):
        kind = model.__sklearn_tags__().estimator_type
    if kind := kind or getattr(model, "_estimator_type", None):
        return bool(kind == "classifier")
    return hasattr(model, "predict_proba") or hasattr(model, "decision_function")


def _first_readers(model: Any) -> Iterator[Any]:
    """The parts of a model that are handed X as it comes."""
    if isinstance(steps := getattr(model, "steps", None), list):
        parts = list(_parts(steps))[:1]
    else:
        given = {
            k: v for k, v in _settings(model).items() if k not in ("final_estimator", "transformer")
        }
        parts = [] if _is_column_aware(model) else [p for p in _parts(given) if hasattr(p, "fit")]
    if not parts:
        yield model
    for part in parts:
        yield from _first_readers(part)


def _is_column_aware(model: Any) -> bool:
    named = _COLUMN_AWARE & {base.__name__ for base in type(model).__mro__}
    chosen = getattr(model, "categorical_features", None)
    return bool(named) or not (chosen is None or isinstance(chosen, str))


def _may_pick_columns(model: Any) -> bool:
    foreign = not type(model).__module__.startswith("sklearn.")
    transforms = hasattr(model, "transform") and not hasattr(model, "predict")
    return transforms and (foreign or type(model).__name__ == "FunctionTransformer")


def _may_take_gaps(model: Any) -> bool:
    """Whether it, or some part of it, says that it takes missing values."""
    with suppress(AttributeError, TypeError, ValueError):
        if model.__sklearn_tags__().input_tags.allow_nan:
            return True
    return any(map(_may_take_gaps, _parts(_settings(model))))


def _weight_argument(model: Any) -> str:
    if isinstance(steps := getattr(model, "steps", None), list):
        return f"{steps[-1][0]}__{_weight_argument(steps[-1][1])}"
    if hasattr(model, "param_grid") or hasattr(model, "param_distributions"):
        return _weight_argument(model.estimator)
    parameters = inspect.signature(model.fit).parameters.values()
    if not any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters):
        raise TypeError(
            f"{type(model).__name__}.fit takes no sample_weight. Use a model that does, or leave "
            "sample_weight out."
        )
    return "sample_weight"


@dataclass(frozen=True)
class Feeding:
    """Which columns a model is given."""

    encoder: Encoder | None = None  # to give it the user's own; otherwise it gets the encoded ones
    note: str = ""  # where it was unclear which the model expects
    gaps: Encoder | None = None  # to give it missing values, in place of those that were filled in

    def inputs(self, X: Floats) -> Any:
        if self.encoder:
            return decode(self.encoder, X, self.gaps is not None)
        return with_gaps(self.gaps, X) if self.gaps else X.copy()

    def try_gaps(self, X: Floats, predictors: list[Callable[[Floats], Any]]) -> None:
        """A model can take missing values when it is fitted, and still fail on other patients'."""
        if self.gaps and not all(np.isfinite(predict(X)).all() for predict in predictors):
            raise ValueError("The model predicts nothing for patients with missing values.")

    def fit(self, model: Any, X: Floats, y: np.ndarray, weights: Floats | None) -> Any:
        extra = {} if weights is None else {_weight_argument(model): weights.copy()}
        model.fit(self.inputs(X), y.copy(), **extra)
        return model


def feedings(model: Any, encoder: Encoder) -> list[Feeding]:
    """The columns to try the model on: first those that it seems to expect, then the others."""
    readers = list(_first_readers(model))
    aware = [_is_column_aware(reader) for reader in readers]
    differ = any(levels is not None for levels in encoder.levels)
    if not (any(aware) or any(map(_may_pick_columns, readers))):
        return [Feeding()]
    said = f"The model {type(model).__name__} may pick or encode columns, and"
    encoded = f"the encoded columns ({listing(encoder.features, 12)}), as an array"
    own = f"your own columns ({listing(encoder.names, 12)})"
    if any(aware):
        note = f"{said} failed on {own}. It sees {encoded}: check that it picks the ones you meant."
        return [Feeding(encoder), Feeding(None, note)]
    note = f"{said} it sees {encoded}. To give it {own}, start it with a ColumnTransformer."
    return [Feeding(None, note if differ else ""), Feeding(encoder)]


def first_that_works(model: Any, encoder: Encoder, fit: Callable[[Feeding], Fitted]) -> Fitted:
    """If the model fails on both kinds of columns, the first failure is the one to report."""
    first, *others = feedings(model, encoder)
    if encoder.flagged and _may_take_gaps(model):
        with suppress(ValueError, TypeError, LookupError, AttributeError):
            return fit(replace(first, gaps=encoder))
    try:
        return fit(first)
    except (ValueError, TypeError, LookupError, AttributeError):
        for feeding in others:
            with suppress(ValueError, TypeError, LookupError, AttributeError):
                return fit(feeding)
        raise
