"""Look inside a model that the user supplied, without importing its package."""

from collections.abc import Iterator, Mapping
from typing import Any


def settings_of(model: Any) -> dict[str, Any]:
    if hasattr(model, "__sklearn_clone__"):
        return dict(model.get_params(deep=False))
    return dict(getattr(model, "__dict__", {}))


def parts_of(value: Any) -> Iterator[Any]:
    """The models and splitters in a setting, however it nests lists and dictionaries."""
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from parts_of(item)
    elif not isinstance(value, type) and (hasattr(value, "fit") or hasattr(value, "get_n_splits")):
        yield value


def is_frozen(model: Any) -> bool:
    """Whether it ignores `fit`. Its copies are the user's own object, which must not be touched."""
    return any(base.__name__ == "FrozenEstimator" for base in type(model).__mro__)


def walk(model: Any) -> Iterator[Any]:
    """The model and all its parts, once each, without looking inside a frozen one."""
    seen, waiting = set(), [model]
    while waiting:
        if id(part := waiting.pop()) not in seen:
            seen.add(id(part))
            yield part
            if not is_frozen(part):
                waiting += reversed(list(parts_of(settings_of(part))))


def final_step(model: Any) -> Any:
    steps = getattr(model, "steps", None)
    return final_step(steps[-1][1]) if isinstance(steps, list) and not is_frozen(model) else model


def frozen_predictors(model: Any) -> list[Any]:
    """The frozen parts whose predictions are passed on with nothing fitted after them."""
    if is_frozen(model):
        return [model]
    if final_step(model) is not model:
        return frozen_predictors(final_step(model))
    settings = settings_of(model)
    if "final_estimator" in settings:
        return frozen_predictors(settings["final_estimator"]) if model.final_estimator else []
    inner = parts_of([settings.get(name) for name in ("estimator", "estimators", "regressor")])
    return [found for part in inner for found in frozen_predictors(part)]
