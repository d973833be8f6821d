"""The papers' engines in lockstep on one core, as a router over memif. lockstep.sh runs this."""

from functools import partial

import memif_routers as routers
from common import PAPER_ENGINES, Ratios, announce
from memif import Trial, print_evidence, run_in_turn
from memif_traffic import Table

SIZE = "smallest"

if __name__ == "__main__":
    announce()
    ratios = Ratios("lockstep")
    trials = []
    for table in (Table("v4"), Table("v6")):
        peer = Trial("l3fwd", routers.dpdk, table, [SIZE])
        ours = []
        for engine in PAPER_ENGINES:
            flags = ["--engine", engine, "--pipeline", "lockstep"]
            ours.append(Trial(engine, partial(routers.fibline, flags=flags), table, [SIZE]))
        run_in_turn([peer, *ours])
        trials += [peer, *ours]
        for trial in ours:
            work = f"memif, {trial.name} in lockstep, IP{table.family}"
            ratios.add(work, peer.name, trial.rates(SIZE), peer.rates(SIZE))
    print_evidence(trials)
