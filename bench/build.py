"""The time of a cold release build. The sources are fetched beforehand."""

import tempfile
import time

from common import ROOT, ROUNDS, announce, output


def build_seconds() -> float:
    manifest = ROOT / "Cargo.toml"
    output("cargo", "fetch", "--locked", "--manifest-path", manifest)
    with tempfile.TemporaryDirectory() as target:
        begun = time.perf_counter()
        output("cargo", "build", "--release", "--manifest-path", manifest, "--target-dir", target)
        return time.perf_counter() - begun


if __name__ == "__main__":
    announce()
    print("A cold build, in seconds:", ", ".join(f"{build_seconds():.0f}" for _ in range(ROUNDS)))
