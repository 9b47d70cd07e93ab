"""The report's methods: the emulated trial, the estimators, their sources and the settings."""

from __future__ import annotations

import json
import numbers
from collections.abc import Iterator, Mapping
from importlib.resources import files
from typing import Any

import numpy as np

from fastcomp._nuisance.outcomes.pooled.specification import Pooled
from fastcomp._policy.limit import Limit
from fastcomp._report.blocks import Block, Table
from fastcomp._report.evaluation.summary import ESTIMATORS
from fastcomp._runtime.cautions import listing, series
from fastcomp._version import __version__
from fastcomp.analysis._study import Study

SOURCES = json.loads(files(__package__).joinpath("sources.json").read_text(encoding="utf-8"))
_ALWAYS_SHOWN = "outcome_model", "missing", "cv", "method", "clip", "depth", "n_draws"
_OF_PATIENTS = "sample_weight", "groups", "population", "compare", "propensity"
_MODELS = {
    "flexible": "a regression on the arm and covariates, with a search for curves and interactions",
    "pooled": "a regression on the arm and covariates, with interactions that are shrunk",
    "linear": "least squares within each arm",
}
_FOR_AUTHORS = (
    "The data cannot supply these, so the authors must: the source of the data, the criteria for "
    "eligibility, how time zero and each column were defined, which analyses were planned, and the "
    "ethics, registration and funding."
)


def _setting_text(value: Any, may_list_patients: bool) -> str:
    """Return a setting as it was typed, but never a patient's values or a model's insides."""
    if isinstance(value, Mapping):
        entries = (f"{key!r}: {_setting_text(x, may_list_patients)}" for key, x in value.items())
        return f"{{{', '.join(entries)}}}"
    if value is None or isinstance(value, str | numbers.Number | Limit | Pooled):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if may_list_patients:
        return "given for each patient"
    if hasattr(value, "fit") or not hasattr(value, "__iter__"):
        return type(value).__name__
    return f"[{', '.join(_setting_text(x, False) for x in value)}]"


def settings_table(given: dict[str, Any], chosen: dict[str, Any]) -> Table:
    """`given` has every setting, and `chosen` those that the user passed."""
    names = dict.fromkeys([*chosen, *_ALWAYS_SHOWN, "random_state"])
    rows = [
        (name, _setting_text(given[name], name in _OF_PATIENTS))
        for name in names
        if name not in ("progress", "n_jobs") and given[name] is not None
    ]
    title = "Settings. The seed is random_state, and any other setting had its default."
    return Table(title, (), [*rows, ("fastcomp", __version__), ("NumPy", np.__version__)])


class _Citations(list[str]):
    def __call__(self, *keys: str) -> str:
        """Return the numbers of some sources, which are listed in the order of their first use."""
        self.extend(key for key in keys if key not in self)
        return f"[{', '.join(str(self.index(key) + 1) for key in keys)}]"


def _trial_table(study: Study, cite: _Citations) -> Table:
    schema, context = study.fitted.schema, study.context
    outcomes = [
        f"{name} ({f'{endpoint.text}; ' if (endpoint := schema.endpoint(k)) else ''}"
        f"{'higher' if schema.signs[k] > 0 else 'lower'} is better)"
        for k, name in enumerate(schema.outcomes)
    ]
    covariates = series(schema.encoder.names)
    assignment = f"It is taken to be as good as random, given {covariates}."
    assumptions = (
        "No confounder is unmeasured, each patient could have had each arm that is compared"
    )
    if context.randomised:
        assignment = f"It was at random, with known chances. The covariates are {covariates}."
        assumptions = "The chances that were given are those of the allocation"
    assumptions += ", and one patient's arm does not affect another's outcomes."
    strategies = (
        f"Give everyone one level of {study.treatment} ({listing(schema.arms, len(schema.arms))}), "
        "or the one that a rule picks from the covariates. Standard care is the arms that these "
        f"patients had. {context.barred}"
    )
    rows = [
        (
            "Eligibility",
            context.who or f"All {study.fitted.training.n:,} patients who were analysed.",
        ),
        ("Strategies", strategies.strip()),
        ("Assignment", assignment),
        ("Outcomes", f"{series(outcomes)}."),
        (
            "Contrast",
            "The difference in mean outcomes, had all these patients followed each strategy.",
        ),
        (
            "Assumptions",
            " ".join([assumptions, *(x for x in context.unseen if isinstance(x, str))]),
        ),
    ]
    return Table(f"The trial that this analysis emulates, after TARGET {cite('cashin')}.", (), rows)


def _model_sentences(study: Study, cite: _Citations) -> Iterator[str]:
    fitted = study.fitted
    settings, schema = fitted.settings, fitted.schema
    by_model: dict[str, list[str]] = {}
    for k, model in enumerate(settings.specifications(schema)):
        words = _MODELS[model] if isinstance(model, str) else _setting_text(model, False)
        words += ", as Cox's model of the hazard" * bool(schema.endpoint(k))
        by_model.setdefault(words, []).append(schema.outcomes[k])
    yield from (f"We modelled {series(names)} by {words}." for words, names in by_model.items())
    if schema.encoder.flagged:
        yield "Missing covariates were filled in, and each column's gaps had an indicator."
    yield "The rule gives each patient the arm with the best weighted sum of predicted outcomes."
    if settings.limit:
        yield f"The limited outcome's weight was the least that kept the limit {cite('wang')}."
    elif settings.learns_weights and not study.context.randomised:
        yield (
            f"We sought the weights in clinicians' choices {cite('luckett')}, by a conditional "
            f"logit {cite('mcfadden')} that allows for their habit."
        )
        if fitted.policy.constant:
            yield f"Their interval allows for weak identification {cite('stock')}."


def _estimate_sentences(study: Study, cite: _Citations) -> Iterator[str]:
    value, context = study.value, study.context
    yield (
        f"Means and effects are cross-fitted {cite('dml')} and {ESTIMATORS[value.method]} "
        f"{cite('robins')}, and each rule was relearned without the patients who judged it. "
        f"{context.how}"
    )
    if "overlap" in context.among:
        yield f"Patients without overlap were set aside by their propensities {cite('crump')}."
    if context.unseen:
        yield f"Censored or missing outcomes were given doubly robust values {cite('rubin')}."
    if groups := study.fitted.training.sampling[1]:
        yield f"Standard errors allow for {groups[0]:,.0f} clusters."
    yield (
        f"Intervals are 95%, allow for skewness {cite('hall')}, and are for one estimate at a "
        f"time. A net benefit is the change in a weighted sum of the outcomes {cite('stinnett')}."
    )
    if len(value.outcome_names) == 2:
        yield f"Cost-effectiveness ratios have Fieller's interval {cite('fieller')}."
    yield f"Trees were found by exhaustive search on the predicted outcomes {cite('zhou')}."
    if study.depths:
        source = cite("breiman")
        yield f"The depth was chosen on held-out patients, by the one-standard-error rule {source}."
    yield (
        f"Effects by baseline risk follow PATH {cite('kent')}, and calibration is by sorted group "
        f"effects {cite('sorted')}."
    )
    if not context.randomised:
        yield f"Sensitivity to an unmeasured confounder is by robustness values {cite('omitted')}."


def methods_blocks(study: Study) -> list[Block]:
    cite = _Citations()
    blocks: list[Block] = [_trial_table(study, cite), _FOR_AUTHORS]
    blocks += [" ".join(part(study, cite)) for part in (_model_sentences, _estimate_sentences)]
    sources = [(f"{number}.", SOURCES[key]) for number, key in enumerate(cite, 1)]
    return [*blocks, study.settings, Table("References.", (), sources)]
