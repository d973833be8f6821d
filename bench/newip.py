"""The trials of newip.sh, which runs this in its lab."""

import json

from common import Ratios, in_turn, output


def bits_per_second(address: str) -> float:
    client = ["iperf3", "--client", address, "--json", "--time", "3", "--omit", "1"]
    result = json.loads(output("nsenter", "--net=/run/netns/a", *client))
    return float(result["end"]["sum_received"]["bits_per_second"])


if __name__ == "__main__":
    rates = in_turn(
        {
            "New IP": lambda: bits_per_second("2001:db8::7"),
            "IPv6": lambda: bits_per_second("2001:db8:2::2"),
        }
    )
    Ratios("newip").add("TCP over New IP, bits", "over IPv6", rates["New IP"], rates["IPv6"])
