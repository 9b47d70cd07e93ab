"""Fit a rule to a simulated cohort, and print its summary."""

import fastcomp as fc


def main() -> None:
    X, treatment, outcomes = fc.study.bipolar(1500)
    rule = fc.CompositeRule(utility=["substance_abuse"], lower_is_better=["depression", "mania"])
    rule.fit(X, treatment, outcomes)
    print("A simulated cohort: antidepressants in bipolar disorder.\n")
    print(rule.summary())


if __name__ == "__main__":
    main()
