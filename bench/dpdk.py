"""fibline and l3fwd over the same drivers of DPDK's. dpdk.sh runs this."""

from functools import partial

import memif_routers as routers
from common import Ratios, announce
from memif import Trial, print_evidence, run_in_turn
from memif_traffic import Table

SIZES = ["smallest", "IMIX"]
GENERATORS = {"net_memif": "memif_load", "net_vhost": "vhost_load"}

if __name__ == "__main__":
    announce()
    ratios = Ratios("dpdk")
    trials = []
    for table in (Table("v4"), Table("v6")):
        for driver, generator in GENERATORS.items():
            trial = partial(Trial, table=table, sizes=SIZES, generator=generator)
            ours = trial("fibline", partial(routers.fibline, driver=driver))
            peer = trial("l3fwd", partial(routers.dpdk, driver=driver))
            run_in_turn([ours, peer])
            trials += [ours, peer]
            for size in SIZES:
                work = f"{driver}, IP{table.family}, {size}"
                ratios.add(work, peer.name, ours.rates(size), peer.rates(size))
    print_evidence(trials)
