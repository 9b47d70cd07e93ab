"""What each policy would change, with a verdict only where the data can bear one."""

from __future__ import annotations

import numpy as np

from fastcomp._report.blocks import arm_text
from fastcomp._report.evaluation.values import LEARNED_RULE, STANDARD_CARE, PolicyValues
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import readable, series, with_ends, with_named_ends
from fastcomp._runtime.evidence import ends_of_least
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING, ROUNDING, TINY


def limit_verdict(value: PolicyValues, policy: str, subject: str) -> str:
    """Return whether a policy kept the rule's limit on held-out patients, if there is a limit."""
    context = value._context
    bound = context.bound
    if bound is None:
        return ""
    k = bound.outcome
    if bound.of_standard_care:
        figures = value.difference(policy, STANDARD_CARE, outcome=value.outcome_names[k])
        excesses = [-value._context.signs[k] * x for x in figures]
        evidence = f"its mean less standard care's is {with_named_ends(*figures)}"
    else:
        row = value.policies.index(policy)
        lows, highs = value.interval("outcomes")
        figures = value.outcomes[row, k], lows[row, k], highs[row, k]
        excesses = [value._context.signs[k] * (bound.value - x) for x in figures]
        evidence = f"its mean is {with_named_ends(*figures, figures=bound.figures)}"
    rounding = ACCUMULATED_ROUNDING * value._context.stds[k]
    if context.among:
        return (
            f"The limit of {context.limit} was set for everyone, so it need not hold for these "
            f"patients. For {subject} among them, {evidence}."
        )
    if max(excesses) <= rounding:
        return f"On held-out patients, {subject} kept the limit of {context.limit}: {evidence}."
    if min(excesses) > rounding:
        return f"On held-out patients, {subject} broke the limit of {context.limit}: {evidence}."
    return (
        f"On held-out patients, {subject} is not significantly inside or outside the limit of "
        f"{context.limit}: {evidence}, so it may miss the limit by up to {readable(max(excesses))}."
    )


def _pricing_sentence(value: PolicyValues) -> str:
    """Return what the composite means under a limit, if there is one."""
    bound = value._context.bound
    if bound is None or value._context.weights is None:
        return ""
    name = value.outcome_names[bound.outcome]
    if not value._context.weights[bound.outcome]:
        return f"The limit did not bind in the fit, so the weighted sum leaves out {name}."
    return (
        f"The weighted sum prices {name} at the rate that the limit implies, so a policy can gain "
        "on it and yet break the limit."
    )


def verdict(low: float, high: float) -> str:
    """Return the words for a difference that has this interval."""
    if low > 0:
        return "does better than"
    if high < 0:
        return "does worse than"
    return "ties with" if low == high else "does not differ significantly from"


def _outcome_gaps(value: PolicyValues, first: str, second: str) -> Floats:
    """Return how much better one policy is on each outcome, in standard deviations."""
    gaps = [value.difference(first, second, outcome=name)[0] for name in value.outcome_names]
    return np.array(gaps) * value._context.signs / (value._context.stds[:-1] + TINY)


def _give_same_arms(value: PolicyValues, first: str, second: str) -> bool:
    """Return whether two policies are one. The composite can tie without that, as on a price."""
    ties = value.difference(first, second) == (0, 0, 0)
    return ties and not _outcome_gaps(value, first, second).any()


def _single_arms(value: PolicyValues) -> slice:
    first = 1 + len(value.outcome_names)
    return slice(first, first + len(value._context.arms))


def is_supported(value: PolicyValues, policy: str) -> bool:
    return bool(np.isfinite(value.gain_se[value.policies.index(policy)]))


def unsupported(subject: str) -> str:
    return (
        f"{subject} cannot be judged, because at most one patient or group received the arms that "
        "it gives. Its figures below are only extrapolation."
    )


def changes_from_care(value: PolicyValues, policy: str) -> str:
    """Return the end of a sentence that gives each outcome's change from standard care."""
    changes = []
    for k, name in enumerate(value.outcome_names):
        figures = value.difference(policy, STANDARD_CARE, outcome=name)
        text = with_ends(*figures) if k else with_named_ends(*figures)
        changes.append(f"{name} by {text}")
    return f"would change the mean of {series(changes)}."


def rule_changes(value: PolicyValues) -> str:
    """Return the sentence on what the learned rule would change, in the outcomes' own units."""
    context = value._context
    care = "the allocation in these data (standard care)" if context.randomised else STANDARD_CARE
    among = f" for {context.among}" if context.among else ""
    return f"Against {care}{among}, the learned rule {changes_from_care(value, LEARNED_RULE)}"


def weighted_sum(value: PolicyValues) -> str:
    """Return words for the composite. If its scale means something, they are its formula."""
    context = value._context
    if not context.has_units:
        return "the weighted sum of the outcomes"
    if context.weights is None:
        return (
            f"each patient's weighted sum (in which {value.outcome_names[-1]} counts 1 on average)"
        )
    terms: list[str] = []
    for name, sign, x in zip(value.outcome_names, context.signs, context.weights, strict=True):
        is_typed = np.isclose(x, float(f"{x:.6g}"), rtol=ROUNDING, atol=0)
        weight = readable(sign * x if not terms else x, 6 if is_typed else 3)
        operator = f"{'+' if sign > 0 else '-'} " * bool(terms)
        terms += [operator + f"{weight} * {name}".removeprefix("1 * ")] * bool(x)
    return f"the weighted sum ({' '.join(terms)})"


def _equivalents(value: PolicyValues) -> str:
    """Return a sentence that restates the gain in the units of each outcome that has a weight."""
    if value._context.weights is None or np.count_nonzero(value._context.weights) < 2:
        return ""
    figures = np.array(value.difference(LEARNED_RULE, STANDARD_CARE))
    signs = value._context.signs
    if figures[0] < 0:  # so that a loss is not called a rise of a negative amount
        figures = -figures[[0, 2, 1]]
        signs = -signs
    amounts = [
        f"a {'rise' if sign > 0 else 'fall'} of {with_ends(*figures / weight)} in {name}"
        for name, weight, sign in zip(
            value.outcome_names, value._context.weights, signs, strict=True
        )
        if weight > 0
    ]
    return (
        f" That is the equivalent of {', or of '.join(amounts)}. An equivalent restates the whole "
        "gain in one outcome's units, and is not a change in that outcome."
    )


def lead_over_best_arm(value: PolicyValues, policy: str) -> tuple[int, tuple[float, float, float]]:
    """Return the best single arm, and a policy's lead over it with the ends of its interval."""
    singles = _single_arms(value)
    gaps, *spread = value._paired(value.policies.index(policy), singles, -1)
    tie_breakers = [_outcome_gaps(value, policy, x).sum() for x in value.policies[singles]]
    best = int(np.lexsort([tie_breakers, gaps])[0])
    return best, (gaps[best], *ends_of_least(gaps, value._context.dof, *spread))


def against_best_arm(value: PolicyValues, policy: str) -> str:
    """Return the rest of a sentence that sets a policy against the best single arm."""
    best, (lead, low, high) = lead_over_best_arm(value, policy)
    arm = value._context.arms[best]
    if _give_same_arms(value, policy, value.policies[_single_arms(value)][best]):
        doubt = ", though not significantly so" if low < 0 else ""
        if value._context.barred:
            return f"is the same as the policy 'all {arm}', the best of its kind here{doubt}."
        return f"gives everyone {arm_text(arm)}, which is the best single arm here{doubt}."
    return (
        f"{verdict(low, high)} the best single arm, which here is {arm_text(arm)}: the difference "
        f"is {with_named_ends(lead, low, high)}, allowing for that arm having been picked."
    )


def rule_paragraphs(value: PolicyValues) -> list[str]:
    """Return what the learned rule would change, and the verdicts on it."""
    if not is_supported(value, LEARNED_RULE):
        return [unsupported("The learned rule")]
    gain, low, high = value.difference(LEARNED_RULE, STANDARD_CARE)
    if _give_same_arms(value, LEARNED_RULE, STANDARD_CARE):
        among = value._context.among or "the patients"
        return [f"The learned rule gives {among} the arm that they had, so it changes nothing."]
    verdicts = (
        f"The learned rule {verdict(low, high)} standard care on {weighted_sum(value)}: its gain "
        f"is {with_named_ends(gain, low, high)}.{_equivalents(value)} The rule "
        f"{against_best_arm(value, LEARNED_RULE)}"
    )
    verdicts = f"{_pricing_sentence(value)} {verdicts}".strip()
    return [rule_changes(value), limit_verdict(value, LEARNED_RULE, "the learned rule"), verdicts]


def _compared_paragraph(value: PolicyValues, name: str) -> str:
    """Return the verdicts on one of the policies in `compare`."""
    subject = f"The policy {name!r}"
    if value._context.withheld:
        return f"Against standard care, the policy {name!r} {changes_from_care(value, name)}"
    if not is_supported(value, name):
        return unsupported(subject)
    gain, low, high = value.difference(name, STANDARD_CARE)
    text = f"{subject} {verdict(low, high)} standard care, with a gain of "
    text += f"{with_named_ends(gain, low, high)}."
    difference, low, high = value.difference(name, LEARNED_RULE)
    if _give_same_arms(value, name, LEARNED_RULE):
        text += " It gives each patient the same arm as the learned rule does."
    else:
        text += f" It {verdict(low, high)} the learned rule, "
        text += f"with a difference of {with_named_ends(difference, low, high)}."
    return f"{text} It {against_best_arm(value, name)} {limit_verdict(value, name, 'it')}".strip()


def compared_paragraphs(value: PolicyValues) -> list[str]:
    compared = value.policies[_single_arms(value).stop : value.policies.index(STANDARD_CARE)]
    paragraphs = []
    for name in compared:
        paragraph = _compared_paragraph(value, name)
        if name in value._context.trees:
            paragraph += (
                " Its figures are for trees that were grown again without each fold, and those can "
                "differ from the one that was printed."
            )
            if not value._context.trees[name]:
                paragraph += " The printed one does not keep the limit, on the fitted means."
        paragraphs.append(paragraph)
    return paragraphs
