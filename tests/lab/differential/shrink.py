"""Cuts a failing list of commands down to those that the failure needs."""

from collections.abc import Callable

from lab import SLOWNESS
from trial import Result, run_trial

# This is enough for fibline to notice a sysctl, and the end result is tried with the full timeout.
SHORT_TIMEOUT = 0.5 * SLOWNESS


def minimise(commands: list[str], fails: Callable[[list[str]], bool]) -> list[str]:
    """Drops runs of commands, halving their length, until no single command can go."""
    length = len(commands)
    while commands:
        length, before = (length + 1) // 2, len(commands)
        # Later commands go first, since they may depend on earlier ones.
        for start in reversed(range(0, before, length)):
            shorter = commands[:start] + commands[start + length :]
            if fails(shorter):
                commands = shorter
        if length == 1 and len(commands) == before:
            break
    return commands


def shrink(binary: str | None, failure: Result) -> Result:
    """A shorter failure, or the same one if it does not come again."""
    # Following one probe keeps the search from drifting to another fault.
    probe = failure.differences[0].probe if failure.differences else None
    *earlier, last = failure.commands

    def fails(commands: list[str]) -> bool:
        if "start" not in (*commands, last):
            return False
        result = run_trial(binary, [*commands, last], SHORT_TIMEOUT, probe)
        return bool(result.differences if probe else result.error)

    # A fault that needs no change at all is found in one trial.
    if fails(["start"]):
        earlier = ["start"]
    else:
        earlier = minimise(earlier, fails)
    shrunk = run_trial(binary, [*earlier, last])
    shrunk.differences.sort(key=lambda difference: difference.probe != probe)
    return shrunk if shrunk.failed() else failure
