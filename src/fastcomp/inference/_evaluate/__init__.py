"""The value of policies. To check the statistics, start at `inference/_scores.py`.

`run` is `evaluate`, and `validation` is `validate`. Their shared `procedure` reads the `arguments`,
and repeats `held_out` until the `policies` have settled. That ends in one record of scores, of
which each table is a function: `tradeoff`, `cost_effectiveness`, `effects`, `by_risk`, `subgroups`,
`calibration`, `balance`, and `sensitivity` with its `benchmarks`. `report` gathers them, and the
cautions, into the `result`.
"""
