"""Changes beyond the fixed draws: MTUs, static routes, selective rules, rare sysctls and stops."""

from collections.abc import Callable

from changes import Changes
from network import IPV4, IPV6, PORTS, STATIC_PROTOCOL, Family


class WiderChanges(Changes):
    """Goes on from the state that another generator has made."""

    def __init__(self, seed: int, earlier: Changes) -> None:
        super().__init__(f"wider {seed}")
        self.routes, self.repairs = earlier.routes, earlier.repairs
        self.next_hops, self.groups = earlier.next_hops, earlier.groups
        self.static_prefixes: list[str] = []

    def route_mtus(self, family: Family, paths: str) -> list[int]:
        return [1280, 1300, 1400, 1500, 9000] + [1000, 1200] * (family is IPV4)

    def add_route_with_mtu(self) -> None:
        family = self.family()
        prefix = self.prefix(family)
        # Appending makes IPv6 paths whose MTUs differ.
        for verb in ("replace", "append")[: self.chance.randint(1, 2)]:
            paths = self.paths(family)
            mtu = f"mtu {self.pick('', '', 'lock ')}{self.pick(*self.route_mtus(family, paths))}"
            self.route_command(family, verb, f"{prefix} {mtu} {paths}")

    def add_static_route(self) -> None:
        family = self.family()
        prefix = self.chance.choice(family.static_prefixes)
        route = self.pick(
            *[f"{prefix} via {self.gateway(family)}"] * 4,
            f"{prefix} dev r{self.link()}",
            f"{prefix} via {self.gateway(family)} mtu 1300",
            f"{prefix} nexthop via {self.gateway(family)} nexthop via {self.gateway(family)}",
            f"{self.pick('blackhole', 'unreachable', 'prohibit')} {prefix}",
        )
        self.do(f"ctl route add {route}")
        if prefix not in self.static_prefixes:
            self.static_prefixes.append(prefix)

    def delete_static_route(self) -> None:
        if known := self.static_prefixes:
            self.do(f"ctl route del {known.pop(self.chance.randrange(len(known)))}")

    def flush_static_routes(self) -> None:
        self.route_command(self.family(), "flush", f"proto {STATIC_PROTOCOL}")

    def add_selective_rule(self) -> None:
        family = self.family()
        selector = self.pick(
            *["iif lo"] * 3,
            *[f"oif r{self.link()}"] * 2,
            *["fwmark 7"] * 2,
            "fwmark 0/7",
            "not fwmark 7",
            "not iif lo",
            "iif r3",
            "ipproto udp dport 9",
            "uidrange 0-0",
            "tos 0x10",
        )
        action = self.pick("lookup 7", "lookup 7", "prohibit", "unreachable", "goto 32767")
        rules = [f"pref 200 {selector} {action}"]
        if self.sometimes(0.2):
            suppress = f"lookup main suppress_prefixlength {self.pick(0, 20, 48)}"
            rules = [f"pref 201 {suppress}", "pref 202 lookup 7"]
        prefix = self.pick(self.prefix(family), family.prefixes[0])
        self.route_command(family, "replace", f"{prefix} table 7 {self.via(family)}")
        self.do(*[f"ip -{family.version} rule add {rule}" for rule in rules])
        self.later(*[f"ip -{family.version} rule del {rule}" for rule in rules])

    def set_for_a_while(self, name: str, value: object, usual: object) -> None:
        self.do(f"sysctl net.{name}={value}")
        self.later(f"sysctl net.{name}={usual}")

    def switch_forwarding_off(self) -> None:
        port = f"ipv6.conf.r{self.pick(*PORTS)}"
        name = self.pick("ipv4.ip_forward", "ipv6.conf.all.forwarding", f"{port}.forwarding")
        self.set_for_a_while(str(name), 0, 1)
        if name == "ipv6.conf.all.forwarding" and self.sometimes(0.3):
            self.set_for_a_while(f"{port}.force_forwarding", 1, 0)

    def set_rare_sysctl(self) -> None:
        name, value, usual = self.chance.choice(
            (
                ("ipv4.ip_forward_use_pmtu", 1, 0),
                ("ipv4.fib_multipath_use_neigh", 1, 0),
                ("ipv4.ip_no_pmtu_disc", 1, 0),
                ("ipv4.icmp_errors_use_inbound_ifaddr", 1, 0),
                (f"ipv4.conf.{self.scope()}.route_localnet", 1, 0),
                (f"ipv4.conf.{self.scope()}.src_valid_mark", 1, 0),
                (f"ipv4.conf.{self.scope()}.disable_policy", 1, 0),
                ("ipv6.conf.all.proxy_ndp", 1, 0),
                ("ipv6.max_hbh_length", 0, 2**31 - 1),
            )
        )
        self.set_for_a_while(name, value, usual)

    def forward_broadcasts(self) -> None:
        for scope in ("all", f"r{self.pick(*PORTS)}"):
            self.set_for_a_while(f"ipv4.conf.{scope}.bc_forwarding", 1, 0)

    def mask_errors(self) -> None:
        """Any rate but 0 would make the errors that pass depend on the clock."""
        name, mask, empty = self.chance.choice(
            (
                ("ipv4.icmp_ratemask", self.pick(1 << 3, 1 << 11, 6168), 0),
                ("ipv6.icmp.ratemask", self.pick("1", "3", "0-127"), ""),
            )
        )
        # Before Linux 6.12 a namespace has no rate to set, and so the mask is not set either.
        self.do(f"sysctl net.ipv4.icmp_msgs_per_sec=0 net.{name}={mask}")
        self.later(f"sysctl net.{name}={empty}")

    def disable_ipv6(self) -> None:
        link = self.link()
        setting = f"sysctl net.ipv6.conf.r{link}.disable_ipv6"
        self.do(f"{setting}=1")
        self.later(f"{setting}=0", f"ip address add {IPV6.router_address(link)} dev r{link}")

    def switch_arp_off(self) -> None:
        link = self.link()
        self.do(f"ip link set r{link} arp off")
        self.later(f"ip link set r{link} arp on")

    def drop_errors_on_output(self) -> None:
        if self.sometimes(0.3):
            tool, protocol = self.chance.choice((("iptables", "icmp"), ("ip6tables", "icmpv6")))
            self.do(f"{tool}-legacy -w -A OUTPUT -p {protocol} -j DROP")
            self.later(f"{tool}-legacy -w -D OUTPUT -p {protocol} -j DROP")
            return
        match = self.pick(
            "meta l4proto icmp",
            "meta l4proto ipv6-icmp",
            "icmp type time-exceeded",
            "icmpv6 type packet-too-big",
        )
        self.do(
            "nft add table inet on_output",
            "nft add chain inet on_output c '{ type filter hook output priority 0; }'",
            f"nft add rule inet on_output c {match} drop",
        )
        self.later("nft delete table inet on_output")

    def weights(self) -> dict[Callable[[], None], float]:
        return {change: weight / 2 for change, weight in super().weights().items()} | {
            self.add_route_with_mtu: 8,
            self.add_static_route: 12,
            self.delete_static_route: 3,
            self.flush_static_routes: 1.5,
            self.add_selective_rule: 4,
            self.switch_forwarding_off: 2,
            self.set_rare_sysctl: 5,
            self.forward_broadcasts: 0.7,
            self.mask_errors: 2,
            self.disable_ipv6: 2,
            self.switch_arp_off: 3,
            self.drop_errors_on_output: 3,
        }

    def play_round(self, probe_seed: int) -> None:
        super().play_round(probe_seed)
        # A stop takes as long as several seeds.
        if self.sometimes(0.02):
            self.do("stop", f"compare {probe_seed}", "continue", f"compare {probe_seed}")
