from fastcomp._runtime.arrays import Ints
from fastcomp.kernels._tree.cuts import BoundCuts

def search(bound: BoundCuts, depth: int, splits: Ints, n_threads: int) -> None: ...
