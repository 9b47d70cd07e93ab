"""Bends, steps and products, as further terms of the pooled regression.

`terms` defines them, and `knots` the variables and knots that they may use. `search` chooses among
the candidates that `screening` lists, with the least squares of `working_model`. `words` says what
was found.
"""
