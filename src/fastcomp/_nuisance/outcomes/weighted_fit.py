"""Hand sample weights to every part of a user's model that takes them, and groups likewise.

Scikit-learn has two ways. Its metadata routing reaches the scorers of a search and the parts of a
ColumnTransformer, but some models do not work with it. Arguments named as `step__sample_weight`
reach only the steps of a pipeline. So routing is tried where it could help, and then the names.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from fastcomp._nuisance.outcomes.model_parts import (
    class_names,
    is_classifier,
    is_frozen,
    is_pipeline,
    last_step,
    parts_of,
    settings_of,
    unfrozen_parts,
)
from fastcomp._runtime.arrays import Floats, Ints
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
# Where a Pipeline, a ColumnTransformer and a FeatureUnion hold their steps.
_STEP_SETTINGS = "steps", "transformers", "transformer_list", "remainder"


def _names_weights(function: Any) -> bool:
    """Return whether it has a parameter called sample_weight."""
    return "sample_weight" in inspect.signature(function).parameters


def _takes_weights(function: Any) -> bool:
    """Return whether it takes sample_weight, by that name or among any other keywords."""
    parameters = inspect.signature(function).parameters.values()
    return any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters)


def _is_search(model: Any) -> bool:
    return hasattr(model, "param_grid") or hasattr(model, "param_distributions")


def _knows_routing(model: Any) -> bool:
    return hasattr(model, "_get_metadata_request")


def _is_undecided(request: Any) -> bool:
    """Return whether a method takes weights, and the user has said neither yes nor no to them."""
    return request.requests.get("sample_weight", False) is None


def _steps(model: Any) -> list[Any]:
    """Return the steps that the model itself holds."""
    settings = settings_of(model)
    return list(parts_of([settings.get(name) for name in _STEP_SETTINGS]))


def _unweighted_steps(model: Any) -> Iterator[str]:
    """Yield the names of the steps that learn from the patients, and take no weights."""
    for part in unfrozen_parts(model):
        for step in _steps(part):
            name = type(step).__name__
            if not _takes_weights(step.fit) and name not in _BLIND_TO_WEIGHTS:
                yield name


def _wrapped_predictor(model: Any) -> Any:
    """Return the part of a pipeline, a search or a transformed target that predicts, or None."""
    if is_pipeline(model):
        return last_step(model)
    if _is_search(model):
        return model.estimator
    if hasattr(model, "transformer"):
        return getattr(model, "regressor", None)
    return None


def _weight_arguments(model: Any) -> list[str]:
    """Return the names under which weights reach the steps that take them, without routing."""
    if is_pipeline(model):
        *earlier, (last_name, last) = model.steps
        arguments = [
            f"{name}__sample_weight"
            for name, step in earlier
            if hasattr(step, "fit") and _names_weights(step.fit)
        ]
        return arguments + [f"{last_name}__{argument}" for argument in _weight_arguments(last)]
    predictor = _wrapped_predictor(model)
    if predictor is not None:
        return _weight_arguments(predictor)
    if not _takes_weights(model.fit):
        raise TypeError(
            f"{type(model).__name__}.fit takes no sample_weight. Use a model that does, or leave "
            "sample_weight out."
        )
    return ["sample_weight"]


def _scoring_with_weights(scoring: Any) -> Any:
    """Return a search's `scoring`, with a copy that asks for weights of each scorer that can."""
    from sklearn.metrics import get_scorer
    from sklearn.utils.metadata_routing import MetadataRequest

    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, dict):
        return {name: _scoring_with_weights(scorer) for name, scorer in scoring.items()}
    if isinstance(scoring, str):
        scoring = get_scorer(scoring)
    if hasattr(scoring, "set_score_request"):
        if _is_undecided(scoring.get_metadata_routing().score):
            return copy.deepcopy(scoring).set_score_request(sample_weight=True)
    elif callable(scoring) and _names_weights(scoring):
        request = MetadataRequest("scoring")
        request.score.add_request(param="sample_weight", alias=True)
        scoring = partial(scoring)  # so that the user's own function gains no attribute
        scoring.get_metadata_routing = partial(copy.deepcopy, request)
    return scoring


def _request_weights(model: Any) -> None:
    """Make every part ask for weights, wherever the user has not already said yes or no."""
    for part in filter(_knows_routing, unfrozen_parts(model)):
        if _is_undecided(part._get_metadata_request().fit):
            part.set_fit_request(sample_weight=True)
        if _is_undecided(part._get_metadata_request().score):
            part.set_score_request(sample_weight=True)
        if _is_search(part):
            part.scoring = _scoring_with_weights(part.scoring)


def _can_route(model: Any) -> bool:
    """Return whether the part that predicts can ask for weights. Otherwise routing skips it."""
    predictor = _wrapped_predictor(model)
    if predictor is not None:
        return _can_route(predictor)
    return _knows_routing(model) and (_names_weights(model.fit) or _is_router(model))


def _is_router(model: Any) -> bool:
    """Return whether some class of it, other than the base of all estimators, passes data on."""
    return sum("get_metadata_routing" in vars(base) for base in type(model).__mro__) > 1


def _splits_by_groups(part: Any) -> bool:
    return "GroupsConsumerMixin" in class_names(part)


def _name_final_estimators(model: Any) -> None:
    """Give each stack its default last model, which cannot ask for weights until it is named."""
    from sklearn.linear_model import LogisticRegression, RidgeCV

    for part in list(unfrozen_parts(model)):
        if "_BaseStacking" in class_names(part) and part.final_estimator is None:
            part.final_estimator = LogisticRegression() if is_classifier(part) else RidgeCV()


def _draw_folds(model: Any, y: Any, groups: Ints) -> None:
    """Give the outermost splitter's folds to its model. Routing would not reach them all."""
    if is_pipeline(model):
        _draw_folds(last_step(model), y, groups)
    elif _splits_by_groups(getattr(model, "cv", None)) and not is_frozen(model):
        model.cv = list(model.cv.split(y, y, groups))


def fit_sample(model: Any, X: Any, y: Any, weights: Floats | None, groups: Ints | None) -> None:
    """Fit the model with any weights and groups. It must be our own copy, for it may change."""
    if groups is not None:
        _draw_folds(model, y, groups)
    parts = list(unfrozen_parts(model))
    routed: dict[str, Any] = {}
    if groups is not None and any(map(_splits_by_groups, parts)):
        routed["groups"] = groups
    named = {} if weights is None else dict.fromkeys(_weight_arguments(model), weights)
    if not (named or routed) or not any(map(_knows_routing, parts)):
        model.fit(X, y, **named)
        return
    import sklearn

    nested = any(_is_search(part) or _steps(part) for part in parts)
    routing_enabled = sklearn.get_config().get("enable_metadata_routing")
    if routed or (_can_route(model) and (nested or routing_enabled)):
        try:
            with sklearn.config_context(enable_metadata_routing=True):
                _name_final_estimators(model)
                if weights is not None:
                    _request_weights(model)
                    routed["sample_weight"] = weights
                model.fit(X, y, **routed)
            return
        except (NotImplementedError, TypeError, ValueError) as error:
            if "groups" in routed:  # otherwise the plain fit works, or raises the same error
                error.add_note(
                    "If scikit-learn cannot route groups to a splitter within your model, "
                    "give that splitter to the outermost model alone."
                )
                raise
    with sklearn.config_context(enable_metadata_routing=False):
        model.fit(X, y, **named)


def unweighted_findings(models: Sequence[Any]) -> list[Finding]:
    """Return a caution that names the steps which sample weights cannot reach, if there are any."""
    names = list(dict.fromkeys(name for model in models for name in _unweighted_steps(model)))
    if not names:
        return []
    message = (
        f"sample_weight cannot reach {listing(names)}, which therefore learns from every row "
        "equally. The other steps get the weights. If that matters, use a step that takes them."
    )
    return [Finding("unweighted_step", message)]
