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


def _last_steps_argument(model: Any) -> str:
    """The name under which weights reach the part that predicts, without routing."""
    if final_step(model) is not model:
        return f"{model.steps[-1][0]}__{_last_steps_argument(model.steps[-1][1])}"
    if _is_search(model):
        return _last_steps_argument(model.estimator)
    if (
        hasattr(model, "regressor")
        and hasattr(model, "transformer")
        and model.regressor is not None
    ):
        return _last_steps_argument(model.regressor)
    if not _takes_weights(model.fit):
        raise TypeError(
            f"{type(model).__name__}.fit takes no sample_weight. Use a model that does, or leave "
            "sample_weight out."
        )
    return "sample_weight"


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


def fit_weighted(model: Any, X: Any, y: Any, weights: Floats) -> None:
    """`model` is our own copy. Scikit-learn's metadata routing reaches steps and scorers."""
    argument = _last_steps_argument(model)
    parts = [part for part in walk(model) if not is_frozen(part)]
    if any(hasattr(part, "_get_metadata_request") for part in parts):
        import sklearn

        nested = any(_is_search(part) or any(True for _ in _steps(part)) for part in parts)
        if nested or sklearn.get_config().get("enable_metadata_routing"):
            # A few meta-estimators do not route yet, and say so before they fit anything.
            with (
                suppress(NotImplementedError),
                sklearn.config_context(enable_metadata_routing=True),
            ):
                _request_weights(model)
                model.fit(X, y, sample_weight=weights)
                return
        with sklearn.config_context(enable_metadata_routing=False):
            model.fit(X, y, **{argument: weights})
    else:
        model.fit(X, y, **{argument: weights})


def unweighted_findings(models: Sequence[Any]) -> list[Finding]:
    if not (names := list(dict.fromkeys(x for model in models for x in _unweighted_steps(model)))):
        return []
    message = (
        f"sample_weight cannot reach {listing(names)}, which therefore learns from every row "
        "equally. The other steps get the weights. If that matters, use a step that takes them."
    )
    return [Finding("unweighted_step", message)]
