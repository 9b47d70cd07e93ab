"""Hand sample weights to every part of a user's model that takes them."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from fastcomp._outcomes.model_parts import final_step, is_frozen, parts_of, settings_of, walk
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import Finding, listing

# What these learn is the same whatever the weights.
_BLIND_TO_WEIGHTS = {
    "Binarizer",
    "FunctionTransformer",
    "MaxAbsScaler",
    "MinMaxScaler",
    "MissingIndicator",
    "Normalizer",
    "Nystroem",
    "OneHotEncoder",
    "OrdinalEncoder",
    "PolynomialFeatures",
    "RBFSampler",
}
_STEP_LISTS = "steps", "transformers", "transformer_list"


def _takes_weights(function: Any, by_name: bool = False) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return any(
        p.name == "sample_weight" or (p.kind is p.VAR_KEYWORD and not by_name) for p in parameters
    )


def _is_search(model: Any) -> bool:
    return hasattr(model, "param_grid") or hasattr(model, "param_distributions")


def _steps(model: Any) -> Iterator[Any]:
    return parts_of([settings_of(model).get(name) for name in (*_STEP_LISTS, "remainder")])


def _unweighted_steps(model: Any) -> list[str]:
    """The names of the steps that learn from the patients, and take no weights."""
    steps = (step for part in walk(model) if not is_frozen(part) for step in _steps(part))
    names = [type(step).__name__ for step in steps if not _takes_weights(step.fit)]
    return [name for name in dict.fromkeys(names) if name not in _BLIND_TO_WEIGHTS]


def _wrapped(model: Any) -> Any:
    """The part of a pipeline, a search or a transformed target that predicts; otherwise None."""
    if final_step(model) is not model:
        return model.steps[-1][1]
    if _is_search(model):
        return model.estimator
    return getattr(model, "regressor", None) if hasattr(model, "transformer") else None


def _weight_arguments(model: Any) -> list[str]:
    """The names under which weights reach the steps that take them, without routing."""
    if final_step(model) is not model:
        *earlier, (last, inner) = model.steps
        weighted = [
            f"{name}__sample_weight"
            for name, step in earlier
            if hasattr(step, "fit") and _takes_weights(step.fit, by_name=True)
        ]
        return weighted + [f"{last}__{name}" for name in _weight_arguments(inner)]
    if (inner := _wrapped(model)) is not None:
        return _weight_arguments(inner)
    if not _takes_weights(model.fit):
        raise TypeError(
            f"{type(model).__name__}.fit takes no sample_weight. Use a model that does, or leave "
            "sample_weight out."
        )
    return ["sample_weight"]


def _asking_scorer(scoring: Any) -> Any:
    """A copy that asks for weights, if it takes them."""
    from sklearn.metrics import get_scorer
    from sklearn.utils.metadata_routing import MetadataRequest

    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, dict):
        return {name: _asking_scorer(each) for name, each in scoring.items()}
    if isinstance(scoring, str):
        scoring = get_scorer(scoring)
    if hasattr(scoring, "set_score_request"):
        if scoring.get_metadata_routing().score.requests.get("sample_weight", False) is None:
            return copy.deepcopy(scoring).set_score_request(sample_weight=True)
    elif callable(scoring) and _takes_weights(scoring, by_name=True):
        request, scoring = MetadataRequest("scoring"), partial(scoring)
        request.score.add_request(param="sample_weight", alias=True)
        scoring.get_metadata_routing = partial(copy.deepcopy, request)
    return scoring


def _request_weights(model: Any) -> None:
    """Wherever the user has not already said yes or no."""
    for part in walk(model):
        if is_frozen(part) or not hasattr(part, "_get_metadata_request"):
            continue
        for method in ("fit", "score"):
            requests = getattr(part._get_metadata_request(), method).requests
            if requests.get("sample_weight", False) is None:
                getattr(part, f"set_{method}_request")(sample_weight=True)
        if _is_search(part):
            part.scoring = _asking_scorer(part.scoring)


def _can_route(model: Any) -> bool:
    """Whether the part that predicts would ask for weights, without which routing skips it."""
    if (inner := _wrapped(model)) is not None:
        return _can_route(inner)
    return hasattr(model, "_get_metadata_request") and (
        _takes_weights(model.fit, by_name=True) or "get_metadata_routing" in vars(type(model))
    )


def fit_weighted(model: Any, X: Any, y: Any, weights: Floats) -> None:
    """`model` is our own copy. Scikit-learn's metadata routing also reaches the scorers of a search
    and the parts of a ColumnTransformer, but some models do not work with it."""
    named = dict.fromkeys(_weight_arguments(model), weights)
    parts = [part for part in walk(model) if not is_frozen(part)]
    if not any(hasattr(part, "_get_metadata_request") for part in parts):
        model.fit(X, y, **named)
        return
    import sklearn

    nested = any(_is_search(part) or any(True for _ in _steps(part)) for part in parts)
    if _can_route(model) and (nested or sklearn.get_config().get("enable_metadata_routing")):
        # An error that is not about routing is raised again by the plain fit below.
        with (
            suppress(NotImplementedError, TypeError, ValueError),
            sklearn.config_context(enable_metadata_routing=True),
        ):
            _request_weights(model)
            model.fit(X, y, sample_weight=weights)
            return
    with sklearn.config_context(enable_metadata_routing=False):
        model.fit(X, y, **named)


def unweighted_findings(models: Sequence[Any]) -> list[Finding]:
    if not (names := list(dict.fromkeys(x for model in models for x in _unweighted_steps(model)))):
        return []
    message = (
        f"sample_weight cannot reach {listing(names)}, which therefore learns from every row "
        "equally. The other steps get the weights. If that matters, use a step that takes them."
    )
    return [Finding("unweighted_step", message)]
