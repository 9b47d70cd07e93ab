"""The intervals of a rule that has contraindications, or a limit."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

import fastcomp as fc
from fastcomp._policy.limit import limited_weights
from fastcomp._runtime.arrays import among, arm_probabilities
from fastcomp.study import anticoagulation, logit_clinicians
from studies.common import (
    DRAWS,
    NEW_PATIENTS,
    column_ends,
    covered,
    draw_arms,
    fit,
    is_withheld,
    mean_under,
    of_rule,
)
from studies.replications import Study

_CAPACITY = 0.3  # of the patients


def _simulate(stream, design, n, barred):
    """The last column of X bars the second arm. If any are barred it is a fifth, mostly at risk."""
    n_arms = 3 if "three" in design else 2
    rare = "rare" in design
    if rare:
        base = anticoagulation(n, 0.4 * ("modifiers" in design), stream, n_arms=n_arms)
    else:
        base = logit_clinicians(n, random_state=stream, n_arms=n_arms)
    flag = barred & (stream.random(n) < expit(0.7 * base.X[:, 0] / base.X[:, 0].std() - 1.53))
    allowed = ~np.outer(flag, np.arange(n_arms) == 1)
    utilities = base.means @ base.weights[0]
    if "paper" in design:
        best = utilities.argmax(axis=1)[:, None] == np.arange(n_arms)
        chances = among(np.where(best, 0.75, 0.25), allowed)
    else:
        gains = utilities[:, 1:] - utilities[:, :1]
        chances = arm_probabilities((25 if rare else 0.35) * gains - 0.3, allowed)
    if "ignored" in design:  # for about a third of those with a flag, again mostly at risk
        ignored = flag * expit(base.X[:, 0] / base.X[:, 0].std() - 1.3)
        chances = (1 - ignored[:, None]) * chances + ignored[:, None] * ~allowed
    arms = draw_arms(stream, chances)
    expected = base.means[np.arange(n), arms]
    if rare:
        outcomes = -1.0 * (stream.random(expected.shape) < -expected)
    else:
        outcomes = expected + 3 * stream.normal(size=expected.shape)
    means = base.means
    if design == "capacity":  # the second outcome is then whether the arm was given
        means[..., 1] = -np.arange(n_arms)
        outcomes[:, 1] = -arms
    X = np.column_stack([base.X, flag]) if barred else base.X
    return replace(base, X=X, treatment=arms, outcomes=outcomes, means=means), allowed


def _fit(stream, design, utility, barred):
    """Return the rule, its data, many more such patients, and the arms that those may have."""
    cohort, _ = _simulate(stream, design, 4000 if "rare" in design else 1000, barred)
    settings = {"contraindications": {1: -1} if barred else None}
    if "paper" in design:
        rule, _ = fit(fc.CompositeRule, cohort, utility, "constant", **settings)
    else:
        rule, _ = fit(fc.LogitRule, cohort, utility, **settings)
    return rule, cohort.data, *_simulate(stream, design, NEW_PATIENTS, barred)


def contraindications(stream, design):
    rule, data, new, allowed = _fit(stream, design, "constant", barred=True)
    if is_withheld(rule):
        return {"withheld": True}
    draws = fc.bootstrap(rule, *data, n_draws=DRAWS, random_state=stream)
    held = fc.evaluate(rule, *data, n_repeats=2)
    arms, eligible = rule.predict(new.X), new.means[allowed[:, 1]].mean(axis=0)
    means, care = mean_under(new, arms), mean_under(new, new.treatment)
    return {
        "withheld": False,
        "weights": covered(draws.interval("weights"), new.weights[0]),
        "accuracy": covered(draws.interval("accuracy"), np.mean(arms == new.treatment)),
        "value": covered(draws.interval("value"), means @ new.weights[0]),
        "gain": covered(of_rule(held, "gain"), (means - care) @ rule.weights_),
        "effects": covered(column_ends(held.effects)[:, :2], eligible[1] - eligible[0]),
    }


def limits(stream, design):
    bound = -_CAPACITY if design == "capacity" else None
    rule, data, new, allowed = _fit(stream, design, fc.Limit(1, bound), "barred" in design)
    draws = fc.bootstrap(rule, *data, n_draws=DRAWS, random_state=stream)
    held = fc.evaluate(rule, *data, n_repeats=2)
    target = bound or mean_under(new, new.treatment)[1]
    shares = np.full(NEW_PATIENTS, 1 / NEW_PATIENTS)
    best = limited_weights(np.eye(2)[0], 1, target, new.means, shares, allowed)
    mean = mean_under(new, rule.predict(new.X))[1]
    if bound:
        is_covered = covered([end[1] for end in of_rule(held, "outcomes")], mean)
    else:
        _, *ends = held.difference("learned rule", "standard care", outcome=1)
        is_covered = covered(ends, mean - target)
    return {
        "implied rate": covered(draws.exchange_rate(1, 0), best[1] / best[0]),
        "limited mean": is_covered,
        "miss": (target - mean) * (1000 if "rare" in design else 1),
    }


BARRED = (
    "two arms",
    "three arms",
    "rare events",
    "paper's clinicians",
    "three arms, flag often ignored",
)
LIMITS = (
    "continuous",
    "rare events",
    "rare events, modifiers",
    "capacity",
    "a fifth barred",
    "paper's clinicians",
)
STUDIES = {
    "contraindications": Study(contraindications, BARRED, 200),
    "limits": Study(limits, LIMITS, 200),
}
