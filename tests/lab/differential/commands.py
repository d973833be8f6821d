"""Makes a list of commands from a seed.

What `Changes` draws from a seed is fixed, so that a seed always tests the same cases. New kinds of
change belong in `WiderChanges`.
"""

from changes import Changes
from wider_changes import WiderChanges

ROUNDS, WIDER_ROUNDS = 4, 2


def make_commands(seed: int) -> list[str]:
    changes = Changes(seed)
    opening = [changes.set_next_hop] * 5 + [changes.set_group] * 2 + [changes.add_route] * 8
    for change in opening + [changes.change_something] * 5:
        change()
    start = len(changes.commands)
    changes.do("start", f"compare {seed * ROUNDS}")
    for number in range(1, ROUNDS):
        changes.play_round(seed * ROUNDS + number)

    # Most of the wider changes come last, where they cannot hide what the fixed ones show.
    wider = WiderChanges(seed, changes)
    # fibline learns these routes from a dump, which says less than their notifications did.
    if wider.sometimes(0.25):
        wider.add_route_with_mtu()
    changes.commands[start:start], wider.commands = wider.commands, []
    for _ in range(WIDER_ROUNDS):
        wider.play_round(wider.chance.randrange(10**6, 10**7))
    return changes.commands + wider.commands
