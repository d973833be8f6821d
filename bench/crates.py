"""The library's batched and single lookups beside the poptrie and prefix-trie crates."""

import json

from common import CORE, PEERS, ROUNDS, Ratios, announce, keys, output, ris_table

if __name__ == "__main__":
    announce()
    ratios = Ratios("crates")
    for family, pattern in [("v4", "uniform"), ("v4", "routed"), ("v6", "routed")]:
        table = ris_table(family)
        lines = output("taskset", "-c", CORE, PEERS, "crates", table, keys(table, pattern), ROUNDS)
        batched, single, poptrie, prefix_trie = (
            list(rates) for rates in zip(*map(json.loads, lines.splitlines()), strict=True)
        )
        peers = {"poptrie": poptrie, "prefix-trie": prefix_trie}
        name, theirs = max(peers.items(), key=lambda peer: max(peer[1]))
        ratios.add(f"Batched, IP{family} {pattern}", name, batched, theirs)
        ratios.add(f"Single, IP{family} {pattern}", name, single, theirs)
