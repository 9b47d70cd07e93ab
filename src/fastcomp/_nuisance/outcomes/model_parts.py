"""Look inside a model that the user supplied, without importing its package."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

# The settings in which scikit-learn's wrappers and ensembles hold the models that predict.
_PREDICTOR_SETTINGS = "estimator", "estimators", "regressor"


def settings_of(model: Any) -> dict[str, Any]:
    """Return a scikit-learn model's own settings, or any other object's attributes."""
    if hasattr(model, "__sklearn_clone__"):
        return dict(model.get_params(deep=False))
    return dict(getattr(model, "__dict__", {}))


def parts_of(value: Any) -> Iterator[Any]:
    """Yield the models and splitters in a setting, however it nests lists and dictionaries."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from parts_of(item)
    elif not isinstance(value, type) and (hasattr(value, "fit") or hasattr(value, "get_n_splits")):
        yield value


def class_names(model: Any) -> set[str]:
    """Return the names of the model's class and of those that it inherits from."""
    return {base.__name__ for base in type(model).__mro__}


def is_frozen(model: Any) -> bool:
    """Return whether it ignores `fit`. Its copies are the user's own, and must not be touched."""
    return "FrozenEstimator" in class_names(model)


def is_classifier(model: Any) -> bool:
    """Return whether its tags call it a classifier or, if it has none, its methods do."""
    kind = None
    with suppress(AttributeError):
        kind = model.__sklearn_tags__().estimator_type
    if not kind:
        kind = getattr(model, "_estimator_type", None)
    if kind:
        return bool(kind == "classifier")
    return hasattr(model, "predict_proba") or hasattr(model, "decision_function")


def is_pipeline(model: Any) -> bool:
    """Return whether it is a pipeline that may be looked into, which a frozen one may not."""
    return isinstance(getattr(model, "steps", None), list) and not is_frozen(model)


def last_step(pipeline: Any) -> Any:
    """Return the step of a pipeline that predicts."""
    _, step = pipeline.steps[-1]
    return step


def walk(model: Any) -> Iterator[Any]:
    """Yield the model and all its parts, once each, without looking inside a frozen one."""
    seen = set()
    waiting = [model]
    while waiting:
        part = waiting.pop()
        if id(part) in seen:
            continue
        seen.add(id(part))
        yield part
        if not is_frozen(part):
            waiting += reversed(list(parts_of(settings_of(part))))


def unfrozen_parts(model: Any) -> Iterator[Any]:
    """Yield those of the model and its parts that learn when they are fitted."""
    return (part for part in walk(model) if not is_frozen(part))


def frozen_predictors(model: Any) -> list[Any]:
    """Return the frozen parts whose predictions are passed on with nothing fitted after them."""
    if is_frozen(model):
        return [model]
    if is_pipeline(model):
        return frozen_predictors(last_step(model))
    settings = settings_of(model)
    if "final_estimator" in settings:  # a stack, whose last model is fitted to the others
        return frozen_predictors(settings["final_estimator"]) if model.final_estimator else []
    predictors = parts_of([settings.get(name) for name in _PREDICTOR_SETTINGS])
    return [frozen for part in predictors for frozen in frozen_predictors(part)]
