"""The report's methods: the trial that is emulated, the estimators, their sources and the settings."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fastcomp._nuisance.outcomes.pooled.specification import Pooled
from fastcomp._policy.limit import Limit
from fastcomp._report.blocks import Block, Table
from fastcomp._report.evaluation.summary import ESTIMATORS
from fastcomp._runtime.cautions import series
from fastcomp._version import __version__
from fastcomp.analysis._study import Study

SOURCES = {
    "breiman": "Breiman, Friedman, Olshen and Stone (1984). Classification and Regression Trees.",
    "cashin": (
        "Cashin, Hansford, Hernán and others (2025). Transparent reporting of observational studies "
        "emulating a target trial: the TARGET statement. JAMA, doi:10.1001/jama.2025.13350."
    ),
    "dml": (
        "Chernozhukov, Chetverikov, Demirer, Duflo, Hansen, Newey and Robins (2018). Double/debiased "
        "machine learning for treatment and structural parameters. The Econometrics Journal 21."
    ),
    "omitted": (
        "Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022). Long story short: omitted "
        "variable bias in causal machine learning. NBER working paper 30302."
    ),
    "sorted": (
        "Chernozhukov, Demirer, Duflo and Fernández-Val (2018). Generic machine learning inference "
        "on heterogeneous treatment effects in randomized experiments. NBER working paper 24678."
    ),
    "crump": (
        "Crump, Hotz, Imbens and Mitnik (2009). Dealing with limited overlap in estimation of "
        "average treatment effects. Biometrika 96."
    ),
    "fieller": (
        "Fieller (1954). Some problems in interval estimation. Journal of the Royal Statistical "
        "Society B 16."
    ),
    "hall": (
        "Hall (1992). On the removal of skewness by transformation. Journal of the Royal Statistical "
        "Society B 54."
    ),
    "kent": (
        "Kent, Paulus, van Klaveren and others (2020). The Predictive Approaches to Treatment effect "
        "Heterogeneity (PATH) statement. Annals of Internal Medicine 172."
    ),
    "luckett": (
        "Luckett, Laber, Kim and Kosorok (2021). Estimation and optimization of composite outcomes. "
        "Journal of Machine Learning Research 22(167)."
    ),
    "mcfadden": (
        "McFadden (1974). Conditional logit analysis of qualitative choice behavior. In Frontiers in "
        "Econometrics, edited by Zarembka."
    ),
    "robins": (
        "Robins, Rotnitzky and Zhao (1994). Estimation of regression coefficients when some "
        "regressors are not always observed. Journal of the American Statistical Association 89."
    ),
    "rubin": (
        "Rubin and van der Laan (2007). A doubly robust censoring unbiased transformation. The "
        "International Journal of Biostatistics 3."
    ),
    "stinnett": (
        "Stinnett and Mullahy (1998). Net health benefits: a new framework for the analysis of "
        "uncertainty in cost-effectiveness analysis. Medical Decision Making 18."
    ),
    "stock": "Stock and Wright (2000). GMM with weak identification. Econometrica 68.",
    "wang": (
        "Wang, Fu and Zeng (2018). Learning optimal personalized treatment rules in consideration of "
        "benefit and risk. Journal of the American Statistical Association 113."
    ),
    "zhou": (
        "Zhou, Athey and Wager (2023). Offline multi-action policy learning: generalization and "
        "optimization. Operations Research 71."
    ),
}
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
    """Return a setting as it was typed, but never values for each patient, nor a model's insides."""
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
        f"Give everyone one level of {study.treatment} ({series(list(map(repr, schema.arms)))}), or "
        "the one that a rule picks from the covariates. Standard care is the arms that these patients "
        f"had. {context.barred}"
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
            f"We sought the weights in clinicians' choices {cite('luckett')}, by a conditional logit "
            f"{cite('mcfadden')} that allows for their habit."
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
        f"Intervals are 95%, allow for skewness {cite('hall')}, and are for one estimate at a time. "
        f"A net benefit is the change in a weighted sum of the outcomes {cite('stinnett')}."
    )
    if len(value.outcome_names) == 2:
        yield f"Cost-effectiveness ratios have Fieller's interval {cite('fieller')}."
    yield f"Trees were found by exhaustive search on the predicted outcomes {cite('zhou')}."
    if study.depths:
        yield f"The depth was chosen on held-out patients, by the one-standard-error rule {cite('breiman')}."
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
