"""Run the tree's kernel."""

import numpy as np

from fastcomp._engine.tree_records import TreeProblem
from fastcomp._runtime.arrays import Ints
from fastcomp._runtime.threads import run_kernel
from fastcomp.kernels._tree import search
from fastcomp.kernels._tree.cuts import BoundCuts


def search_tree(problem: TreeProblem, threads: int) -> Ints:
    splits = np.full((2**problem.depth - 1, 2), -1, dtype=np.int64)
    run_kernel(
        lambda team, stop: search.search(BoundCuts(problem, stop), problem.depth, splits, team),
        problem.work,
        threads if problem.depth > 2 else 1,
    )
    return splits
