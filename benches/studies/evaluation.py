"""`evaluate`'s comparisons of policies, its intervals with clusters, and `chance_best`."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

import fastcomp as fc
from fastcomp._report.evaluation.verdicts import lead_over_best_arm
from studies.common import (
    DRAWS,
    EQUAL,
    NEW_PATIENTS,
    column_ends,
    covered,
    fit,
    has,
    is_withheld,
    mean_under,
    of_rule,
)
from studies.replications import Study
from studies.weights import LOGIT

_SMALL_EFFECTS = {"one arm best": 0.1, "no effect": 0}  # in the outcomes' standard deviations
_GROUP_STD = 0.5  # of a group's own level, and of its own departure from the effect


def _patients(stream, design, size=None):
    if design in LOGIT:
        draw, n, _ = LOGIT[design]
        return draw(size or n, random_state=stream)
    if design == "paper's clinicians":
        return fc.study.logit_clinicians(size or 1000, "paper", 3, stream)
    if design == "lognormal cost":
        return fc.study.noisy_outcome(size or 600, design, stream)
    cohort = fc.study.logit_clinicians(size or 1000, random_state=stream)
    arms, effect = stream.integers(2, size=len(cohort.X)), _SMALL_EFFECTS[design]
    outcomes = stream.normal(size=cohort.outcomes.shape) + effect * arms[:, None]
    return replace(
        cohort, treatment=arms, outcomes=outcomes, means=0 * cohort.means + [[0], [effect]]
    )


def policies(stream, design):
    """The truth for a learned policy is the value of the one that the whole cohort gave."""
    cohort, new = _patients(stream, design), _patients(stream, design, NEW_PATIENTS)
    estimator = fc.LogitRule if design in (*LOGIT, *_SMALL_EFFECTS) else fc.CompositeRule
    rule, _ = fit(estimator, cohort, EQUAL if design in _SMALL_EFFECTS else "constant")
    if is_withheld(rule):
        return {"withheld": True}
    tree = fc.simplify(rule, cohort.X)
    held = fc.evaluate(
        rule, *cohort.data, compare={"tree": tree, "guideline": 1 * (cohort.X[:, 0] > 0)}
    )
    arms = rule.predict(new.X), tree.predict(new.X), 1 * (new.X[:, 0] > 0), new.treatment
    means = np.array([mean_under(new, each) for each in arms])
    learned, of_tree, of_guideline, of_care = means @ rule.weights_
    of_arms = new.means.mean(axis=0)
    _, (_, *lead) = lead_over_best_arm(held, "learned rule")
    draws = fc.bootstrap(rule, *cohort.data, n_draws=DRAWS, random_state=stream)
    sure = draws.chance_best(new.X[:1000]) >= 0.9
    best = (new.means[:1000] @ new.weights[0]).argmax(axis=1)
    return {
        "withheld": False,
        "value": covered(of_rule(held, "value"), learned),
        "gain": covered(of_rule(held, "gain"), learned - of_care),
        "means": covered(of_rule(held, "outcomes"), means[0]),
        "effects": covered(column_ends(held.effects), of_arms[1] - of_arms[0]),
        "rule less best arm": covered(lead, learned - max(of_arms @ rule.weights_)),
        "rule less tree": covered(held.difference("learned rule", "tree")[1:], learned - of_tree),
        "tree less guideline": covered(
            held.difference("tree", "guideline")[1:], of_tree - of_guideline
        ),
        "beats the best arm": lead[0] > 0,
        "sure": sure.sum() / 1000,
        "sure and right": sure[np.arange(1000), best].mean(),
    }


def _groups(design, n):
    """Return each patient's group. The shares of the groups do not depend on n."""
    places = np.arange(n) / n
    if design == "one group is most of an arm":  # a tenth of the cohort, beside ninety small ones
        return np.maximum((100 * places).astype(np.int64) - 9, 0)
    n_groups = {"fifty groups": 50, "twelve groups": 12, "arms by group": 20}[design]
    return (n_groups * places).astype(np.int64)


def _propensities(design, X, groups):
    """Return each patient's probability of the second arm."""
    if design == "arms by group":
        return (groups % 2).astype(np.float64)
    if design == "one group is most of an arm":
        return np.where(groups == 0, 0.8, 0.06)
    return expit(X[:, 0])


def _clustered(stream, design, n):
    """Return a cohort, whose true means are those of an average group."""
    groups = _groups(design, n)
    X = stream.normal(size=(n, 2))
    propensities = _propensities(design, X, groups)
    arms = (stream.random(n) < propensities).astype(np.int64)
    means = np.stack([X, X + 0.5 * X[:, ::-1]], axis=1)
    levels, departures = stream.normal(0, _GROUP_STD, (2, groups.max() + 1, 2))[:, groups]
    noise = levels + departures * arms[:, None] + stream.normal(size=(n, 2))
    outcomes = means[np.arange(n), arms] + noise
    return fc.study.ArmsSimulation(X, arms, outcomes, np.full((n, 2), 0.5), means, groups)


def clusters(stream, design):
    """The weights are stated, and the true average effects are zero."""
    cohort, new = (_clustered(stream, design, n) for n in (1000, NEW_PATIENTS))
    rule, sampling = fit(fc.LogitRule, cohort, EQUAL)
    held = fc.evaluate(rule, *cohort.data, **sampling)
    learned, of_care = (mean_under(new, x).mean() for x in (rule.predict(new.X), new.treatment))
    return {
        "value": covered(of_rule(held, "value"), learned),
        "gain": covered(of_rule(held, "gain"), learned - of_care),
        "effects": covered(column_ends(held.effects), 0),
        "width of effects": np.ptp(column_ends(held.effects), axis=0).mean(),
        "warned": has(rule, "few_groups"),
    }


POLICIES = "usual", "noisy", "rare events", *_SMALL_EFFECTS, "paper's clinicians", "lognormal cost"
CLUSTERS = "fifty groups", "twelve groups", "arms by group", "one group is most of an arm"
STUDIES = {"policies": Study(policies, POLICIES, 150), "clusters": Study(clusters, CLUSTERS, 200)}
