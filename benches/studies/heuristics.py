"""Vary each constant that has no derivation, on the same simulated cohorts."""

import itertools
from functools import partial

import numpy as np

import fastcomp as fc
from fastcomp._choice.intervals import weight_ends
from studies.common import THETAS, Line, column_ends, covered, has, regret
from studies.evaluation import CLUSTERS, clusters
from studies.replications import Study

NEW_PATIENTS = 2000


def patient_specific_rule(stream, design):
    theta, noise = design
    cohort, new = (
        fc.study.patient_specific(n, THETAS[theta], random_state=stream)
        for n in (300, NEW_PATIENTS)
    )
    cohort.outcomes[:] += stream.normal(0, noise, cohort.outcomes.shape)
    rule = fc.CompositeRule(
        outcome_model="linear", n_jobs=1, random_state=stream, withhold=False
    ).fit(*cohort.data)
    return {
        "wrong arm": new.error_rate(rule.predict(new.X)),
        "error in weights": np.abs(rule.predict_weights(new.X) - new.weights).mean(),
    }


def pooled_regret(stream, modifiers):
    cohort, new = (
        fc.study.anticoagulation(n, random_state=stream, modifiers=modifiers)
        for n in (4000, NEW_PATIENTS)
    )
    rule = fc.LogitRule({0: 0.7, 1: 0.3}, outcome_model="pooled", n_jobs=1).fit(*cohort.data)
    return {"regret": regret(rule.predict(new.X), new)}


def flexible_regret(stream, size):
    cohort, new = (
        fc.study.anticoagulation(n, random_state=stream, truth="bent") for n in (size, NEW_PATIENTS)
    )
    rule = fc.LogitRule({0: 0.7, 1: 0.3}, outcome_model="flexible", n_jobs=1).fit(*cohort.data)
    return {"regret": regret(rule.predict(new.X), new)}


def small_group_regret(stream, design):
    n_harmed, noise = design
    flags = stream.random((1000, 6)) < np.sqrt(n_harmed / 1000 or 0.015)
    X = np.column_stack([stream.normal(size=1000), flags])
    harmed = flags[:, 0] & flags[:, 1] & (n_harmed > 0)
    effects = 1 + X[:, 0] - 6 * harmed
    arms = stream.integers(2, size=1000)
    errors = stream.normal(size=1000) if noise == "normal" else stream.lognormal(size=1000)
    outcomes = np.column_stack([arms * effects + errors, -0.5 * arms])
    model = fc.Pooled("identity", curves=True)
    rule = fc.LogitRule({0: 1, 1: 1}, outcome_model=model, n_jobs=1).fit(X, arms, outcomes)
    gains = effects - 0.5
    return {"regret": 1000 * np.mean(np.maximum(gains, 0) - gains * rule.predict(X))}


def logit_interval(stream, design):
    cohort = fc.study.logit_clinicians(
        1000,
        noise=3,
        random_state=stream,
        n_covariates=20 if design == "twenty covariates" else 5,
        cluster_size=50 if design == "twenty groups" else 1,
    )
    X = cohort.X
    if design == "a level in one arm":
        X = np.column_stack([X, (cohort.treatment == 1) & (stream.random(len(X)) < 0.01)])
    data = X, cohort.treatment, cohort.outcomes
    rule = fc.LogitRule(outcome_model="linear", n_jobs=1, withhold=False).fit(
        *data, groups=cohort.groups
    )
    low, high = fc.bootstrap(rule, *data, groups=cohort.groups, n_draws=2).interval("weights")
    return {
        "coverage": covered((low, high), cohort.weights[0]),
        "width": np.mean(high - low),
        "false other grounds": has(rule, "other_grounds"),
    }


def grouped_effects(stream, design):
    if design in CLUSTERS:
        figures = clusters(stream, design)
        return {"coverage": figures["effects"], "warns of few groups": figures["warned"]}
    X, outcomes = stream.normal(size=(2, 1000, 2))
    data = X, stream.permutation(1000) < 14, outcomes
    groups = np.arange(1000) // 2
    rule = fc.LogitRule({0: 1, 1: 1}, outcome_model="pooled", n_jobs=1).fit(*data, groups=groups)
    held = fc.evaluate(rule, *data, groups=groups, population="everyone")
    return {
        "coverage": covered(column_ends(held.effects), 0),
        "warns of few groups": has(rule, "few_groups"),
    }


def rare_event_risk(stream, risk):
    X = stream.normal(size=(600, 2))
    arms = stream.integers(2, size=600)
    events = stream.random(600) < risk
    events[stream.integers(600)] |= not events.any()  # a constant outcome is refused
    data = X, arms, np.column_stack([events, stream.normal(size=600)])
    rule = fc.LogitRule({0: 1, 1: 1}, outcome_model="linear", n_jobs=1).fit(*data)
    value = fc.evaluate(rule, *data, n_repeats=1)
    low, high = value.interval("outcomes")
    row = value.policies.index("all 1")
    return {"coverage": covered((low[row, 0], high[row, 0]), risk)}


def parts_of_the_union(stream, design):
    cohort = {
        "clear": partial(fc.study.logit_clinicians, 1000, "paper", 3),
        "noisy": partial(fc.study.logit_clinicians, 1000, "paper", 10),
        "rare events": partial(fc.study.anticoagulation, 2000, clinician="paper"),
        "one noisy outcome": partial(fc.study.noisy_outcome, 600, "noisy normal"),
    }[design](random_state=stream)
    rule = fc.CompositeRule("constant", "constant", outcome_model=Line(), n_jobs=1, withhold=False)
    draws = fc.bootstrap(rule.fit(*cohort.data), *cohort.data, n_draws=99, random_state=stream)
    union = draws._intervals.draws.weight_intervals
    figures = {}
    names = "symmetric", "likelihood ratio", "union"
    for name, part in zip(names, (*union.parts, union), strict=True):
        ends = weight_ends(partial(part.ends, level=0.95), rule._fitted.policy.scales)
        figures[name] = covered(ends, cohort.weights[0])
    return figures


STUDIES = {
    "likelihood-power": Study(
        patient_specific_rule,
        tuple(itertools.product(("paper", "strong"), (0, 5))),
        200,
        "fastcomp._choice.threshold.planning.LIKELIHOOD_POWER",
        (0.5, 0.8, 1.0),
    ),
    "em-rounds": Study(
        pooled_regret,
        (0, 0.4),
        300,
        "fastcomp._nuisance.outcomes.pooled.modifiers._EM_ROUNDS",
        (0, 5, 50),
    ),
    "curves-bins": Study(
        flexible_regret,
        (500, 4000),
        200,
        "fastcomp._nuisance.outcomes.curves.knots._BINS",
        (12, 24, 48),
    ),
    "curves-patients": Study(
        small_group_regret,
        tuple(itertools.product((0, 15, 60), ("normal", "skewed"))),
        200,
        "fastcomp._nuisance.outcomes.curves.search._LEAST_PATIENTS",
        (5, 20, 100),
    ),
    "least-design-effect": Study(
        logit_interval,
        ("twenty covariates", "twenty groups", "a level in one arm"),
        300,
        "fastcomp._choice.logit.reduced_form._LEAST_DESIGN_EFFECT",
        (0, 0.25, 0.5, 1),
    ),
    "large-share": Study(
        grouped_effects,
        ("one group is most of an arm", "a rare arm among pairs"),
        100,
        "fastcomp._data.cohort._LARGE_SHARE",
        (0, 0.1, 1),
    ),
    "pseudo-events": Study(
        rare_event_risk,
        (0.005, 0.02, 0.2),
        500,
        "fastcomp.inference._scores._PSEUDO_EVENTS",
        (0, 2),
    ),
    "union": Study(parts_of_the_union, ("clear", "noisy", "rare events", "one noisy outcome"), 300),
}
