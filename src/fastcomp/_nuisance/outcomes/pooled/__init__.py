"""One regression for all the arms, with the effects' variation shrunk as far as the data say.

It is a hierarchical generalised linear model, which `regression` states with its priors. Then
`modifiers` gives those heavier tails, `link_choice` picks the link, and `error` gives the
covariance. `model` puts them behind the interface of an outcome model, and `flexible` adds curves.
"""
