"""The links and addresses that both labs have.

Link N joins the router's rN to the host hN. It has the networks 198.18.N.0/24 and 2001:db8:N::/64,
with the router at .1, gateways at .2 and .3, and senders from .32. Link 3 is no port of fibline's.
"""

from dataclasses import dataclass

LINKS = (0, 1, 2, 3)
PORTS = (0, 1, 2)
ROUTER = 1
GATEWAYS = (2, 3)
STATIC_PROTOCOL = 251


@dataclass(frozen=True)
class Family:
    version: int
    link_network: str
    link_length: int
    # These nest, so that taking one route away uncovers another.
    prefixes: tuple[str, ...]
    # Only `ctl` adds routes to these, so the kernel's lab needs no rule for a tie.
    static_prefixes: tuple[str, ...]
    # One address lies in each prefix but outside the longer ones.
    far_addresses: tuple[str, ...]
    # A far sender's last number varies, which must not take it across the edge of a prefix.
    far_networks: tuple[str, ...]
    senders: range

    def network(self, link: int) -> str:
        return self.link_network.format(link)

    def address(self, link: int, end: int) -> str:
        return f"{self.network(link)}{end}"

    def router_address(self, link: int) -> str:
        return f"{self.address(link, ROUTER)}/{self.link_length}"

    def destinations(self) -> list[str]:
        near = [self.address(link, GATEWAYS[0]) for link in LINKS]
        return [*self.far_addresses, *near, self.address(1, ROUTER)]


IPV4 = Family(
    version=4,
    link_network="198.18.{}.",
    link_length=24,
    prefixes=(
        "0.0.0.0/0",
        "198.19.0.0/16",
        "198.19.0.0/20",
        "198.19.1.0/24",
        "198.19.1.1/32",
        "198.19.64.0/23",
    ),
    static_prefixes=("198.18.200.0/23", "198.19.0.0/17", "198.19.1.0/27", "198.19.64.0/22"),
    far_addresses=(
        "198.18.200.1",
        "198.19.16.1",
        "198.19.15.1",
        "198.19.1.2",
        "198.19.1.1",
        "198.19.65.1",
    ),
    far_networks=("198.18.200.", "198.19.1."),
    # Linux tells one IPv4 sender of a missing route five times, and then once a second. No
    # namespace can lift that limit, so the probes take turns among many senders.
    senders=range(32, 160),
)

IPV6 = Family(
    version=6,
    link_network="2001:db8:{}::",
    link_length=64,
    prefixes=(
        "::/0",
        "2001:db8:9000::/36",
        "2001:db8:9000::/48",
        "2001:db8:9000:1::/64",
        "2001:db8:9000:1::1/128",
        "2001:db8:9400::/47",
    ),
    static_prefixes=(
        "2001:db8:200::/48",
        "2001:db8:9000::/40",
        "2001:db8:9000:1::/80",
        "2001:db8:9400::/46",
    ),
    far_addresses=(
        "2001:db8:200::1",
        "2001:db8:9001::1",
        "2001:db8:9000:ffff::1",
        "2001:db8:9000:1::2",
        "2001:db8:9000:1::1",
        "2001:db8:9401::1",
    ),
    far_networks=("2001:db8:200::", "2001:db8:9000:1::"),
    # Errors to these spread over the paths of a route back.
    senders=range(32, 48),
)

FAMILIES = (IPV4, IPV6)


def router_mac(link: int) -> str:
    return f"02:00:00:00:{link:02x}:01"


def neighbours(link: int) -> dict[str, str]:
    """The MAC of each address that a route may seek on a link.

    Each has its own, so that a frame shows which next hop the router chose.
    """
    addresses = []
    for family in FAMILIES:
        addresses += family.destinations()
        addresses += [family.address(link, end) for end in (*GATEWAYS, *family.senders)]
    return {
        address: f"02:00:00:01:{link:02x}:{number:02x}"
        for number, address in enumerate(dict.fromkeys(addresses))
    }
