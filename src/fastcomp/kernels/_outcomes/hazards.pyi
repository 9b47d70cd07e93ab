from fastcomp._engine.hazard_records import Hazards, Histories, Payoffs
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.threads import StopFlag

def fill_payoffs(
    hazards: Hazards,
    payoffs: Payoffs,
    histories: Histories | None,
    out: Floats,
    n_threads: int,
    stop: StopFlag,
) -> None: ...
