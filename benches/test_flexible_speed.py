"""The flexible model of one outcome against LightGBM's, on ten ACIC cohorts and one thread."""

from dataclasses import replace
from functools import cache

import pytest
from acic import encoded, fit_lightgbm, rule_and_data
from real_cohorts import ACIC_COHORTS, acic

from fastcomp._data.reading import UserData
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.pooled.flexible import FlexibleOutcomes
from fastcomp.inference._inputs import apply_rule


@cache
def prepared(number):
    """Return a cohort, its encoded covariates, and its outcome as an outcome model is handed it."""
    cohort = acic(number)
    rule, data = rule_and_data("flexible", cohort)
    return (
        cohort,
        encoded(cohort),
        apply_rule(rule, UserData(*data)).analysis.outcome_data.select([0]),
    )


def fit_outcome(data, backend):
    fresh = replace(data, designs=Designs(data.cohort.X), backend=backend)
    return FlexibleOutcomes.fit(fresh, None)


RUNS = {
    "fastcomp": lambda cohort, X, data: fit_outcome(data, "compiled"),
    "reference": lambda cohort, X, data: fit_outcome(data, "reference"),
    "LightGBM": lambda cohort, X, data: fit_lightgbm(X, cohort),
}


@pytest.mark.parametrize("who", RUNS)
def test_outcome_model(measure, who):
    """Each starts from encoded covariates. Our time includes the choice of link and shrinkage."""
    cohorts = [prepared(number) for number in ACIC_COHORTS]

    def fit_all():
        return [RUNS[who](*each) for each in cohorts]

    models = measure("flexible outcome, ACIC", (4802, 80), who, fit_all, 1 / len(cohorts))
    if who != "LightGBM":
        compiled = [fit_outcome(data, "compiled") for _, _, data in cohorts]
        assert [len(model.terms) for model in models] == [len(model.terms) for model in compiled]


def test_whole_fit(measure):
    """This also reads the table, fits the choice model, and runs every check of a fit."""
    cohorts = [prepared(number)[0] for number in ACIC_COHORTS]

    def fit_all():
        return [rule_and_data("flexible", cohort)[0] for cohort in cohorts]

    rules = measure("flexible rule, ACIC", (4802, 80), "fastcomp", fit_all, 1 / len(cohorts))
    assert all(rule._fitted.policy.outcomes.curves().terms for rule in rules)
