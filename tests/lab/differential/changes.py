"""Seeded changes to a router's routes, next hops, links and policy.

Nothing here models the kernel. It refuses some of the commands, and then does so in both labs.
"""

import random
from collections.abc import Callable

from network import FAMILIES, GATEWAYS, IPV4, IPV6, LINKS, PORTS, ROUTER, Family

OFFLOADS = ("tx", "rx", "sg", "tso", "gso", "gro", "rx-gro-list", "rx-udp-gro-forwarding")
# This is a classic BPF program that returns TC_ACT_SHOT, since not every kernel has `action drop`.
DROP_ALL = "bpf da bytecode '1,6 0 0 2'"


class Changes:
    def __init__(self, seed: int | str) -> None:
        self.chance = random.Random(seed)
        self.commands: list[str] = []
        # Remembering what was added lets most later commands name something that exists.
        self.routes: list[tuple[Family, str, str]] = []
        self.next_hops: dict[Family, list[int]] = {family: [] for family in FAMILIES}
        self.groups: dict[Family, list[int]] = {family: [] for family in FAMILIES}
        # Each of these undoes a change that would hide all else if it stayed.
        self.repairs: list[list[str]] = []

    def pick(self, *choices: object) -> object:
        return self.chance.choice(choices)

    def sometimes(self, probability: float) -> bool:
        return self.chance.random() < probability

    def family(self) -> Family:
        return self.chance.choice(FAMILIES)

    def link(self) -> int:
        return self.chance.choice(PORTS * 2 + LINKS)

    def scope(self) -> str:
        return "all" if self.sometimes(0.5) else f"r{self.link()}"

    def prefix(self, family: Family) -> str:
        return self.chance.choice(family.prefixes)

    def do(self, *commands: str) -> None:
        self.commands += commands

    def later(self, *commands: str) -> None:
        self.repairs.append(list(commands))

    def gateway(self, family: Family) -> str:
        link, end = self.link(), self.chance.choice(GATEWAYS)
        return f"{family.address(link, end)} dev r{link}"

    def via(self, family: Family) -> str:
        if family is IPV4 and self.sometimes(0.15):
            return f"via inet6 {self.gateway(IPV6)}"
        return f"via {self.gateway(family)}" + " onlink" * self.sometimes(0.1)

    def paths(self, family: Family) -> str:
        objects = self.next_hops[family] + self.groups[family] * 2
        if family is IPV4 and self.sometimes(0.2):
            objects = self.next_hops[IPV6] + self.groups[IPV6]
        if objects and self.sometimes(0.3):
            return f"nhid {self.pick(*objects)}"
        if self.sometimes(0.25):
            return " ".join(
                f"nexthop {self.via(family)} weight {self.pick(1, 1, 2)}"
                for _ in range(self.chance.randint(2, 3))
            )
        if self.sometimes(0.15):
            return f"dev r{self.link()}"
        if self.sometimes(0.04):
            return f"encap ip id 7 dst {IPV4.address(1, GATEWAYS[0])} {self.via(family)}"
        return self.via(family)

    def route_mtus(self, family: Family, paths: str) -> list[int]:
        """These are part of the fixed draws. `WiderChanges` gives any route any MTU."""
        if family is IPV4:
            return [] if "nhid" in paths else [1000, 1200, 1280]
        return [1280, 1300, 1400] if "via" not in paths or "start" in self.commands else []

    def attributes(self, family: Family, paths: str) -> list[str]:
        words = []
        if self.sometimes(0.3):
            words.append(f"proto {self.pick('static', 'dhcp', 'bird')}")
        if self.sometimes(0.2) and (mtus := self.route_mtus(family, paths)):
            words.append(f"mtu {self.pick('', '', 'lock ')}{self.pick(*mtus)}")
        if self.sometimes(0.1):
            words.append(f"src {family.address(self.link(), ROUTER)}")
        if family is IPV6 and self.sometimes(0.3):
            words.append(f"pref {self.pick('low', 'medium', 'high')}")
        return words

    def route_command(self, family: Family, verb: str, route: str) -> None:
        self.do(f"ip -{family.version} route {verb} {route}")

    def add_route(self) -> None:
        family = self.family()
        key = self.prefix(family) + str(self.pick("", "", " metric 10", " metric 2000"))
        verb = str(self.pick("add", "add", "replace", "append", "prepend"))
        if self.routes and self.sometimes(0.25):
            family, key, _ = self.chance.choice(self.routes)
            verb = str(self.pick("replace", "append", "prepend"))
        if self.sometimes(0.18):
            route = f"{self.pick('blackhole', 'unreachable', 'prohibit', 'throw')} {key}"
        elif self.sometimes(0.04):
            route = f"local {key} dev lo table {self.pick('main', 'local')}"
            self.later(f"ip -{family.version} route del {route}")
        else:
            paths = self.paths(family)
            route = " ".join([key, *self.attributes(family, paths), paths])
        self.routes.append((family, key, route))
        self.route_command(family, verb, route)

    def add_twins(self) -> None:
        """Two routes that differ only in who added them, of which one goes again."""
        family = self.family()
        prefix, via = self.prefix(family), self.via(family)
        for protocol in ("static", "dhcp"):
            self.route_command(family, "append", f"{prefix} proto {protocol} {via}")
        self.later(f"ip -{family.version} route del {prefix} proto {self.pick('static', 'dhcp')}")

    def delete_route(self) -> None:
        if self.routes:
            family, key, route = self.routes.pop(self.chance.randrange(len(self.routes)))
            self.route_command(family, "del", str(self.pick(key, route)))

    def set_next_hop(self) -> None:
        family = self.family()
        number = family.version * 10 + self.chance.randrange(4)
        target = self.pick(*[f"via {self.gateway(family)}"] * 8, f"dev r{self.link()}", "blackhole")
        self.do(f"ip -{family.version} nexthop replace id {number} {target}")
        if number not in self.next_hops[family]:
            self.next_hops[family].append(number)

    def set_group(self) -> None:
        family = self.family()
        known = self.next_hops[family]
        if not known:
            return
        members = self.chance.sample(known, min(len(known), self.chance.randint(1, 3)))
        group = "/".join(f"{member}{self.pick('', '', ',2')}" for member in members)
        resilient = self.sometimes(0.5)
        # A busy bucket would keep its old member, and the labs' buckets are not equally busy.
        kind = " type resilient buckets 32 idle_timer 0" * resilient
        number = family.version * 100 + resilient
        self.do(f"ip nexthop replace id {number} group {group}{kind}")
        if number not in self.groups[family]:
            self.groups[family].append(number)

    def delete_next_hop(self) -> None:
        known = self.chance.choice((self.next_hops, self.next_hops, self.groups))[self.family()]
        if known:
            self.do(f"ip nexthop del id {known.pop(self.chance.randrange(len(known)))}")

    def add_address(self) -> None:
        family, link = self.family(), self.link()
        second = f"{family.address(link, 9)}/{family.link_length}"
        far = self.chance.choice(family.far_addresses)
        address = self.pick(second, far, f"{far}/{family.link_length}")
        self.do(f"ip address add {address} dev r{link}")
        self.later(f"ip address del {address} dev r{link}")

    def delete_address(self) -> None:
        family, link = self.family(), self.link()
        self.do(f"ip address del {family.router_address(link)} dev r{link}")
        self.later(f"ip address add {family.router_address(link)} dev r{link}")

    def take_link_down(self) -> None:
        link = self.link()
        self.do(f"ip link set r{link} down")
        self.later(
            f"ip link set r{link} up", f"ip address add {IPV6.router_address(link)} dev r{link}"
        )

    def lose_carrier(self) -> None:
        link = self.link()
        self.do(f"carrier r{link} off")
        self.later(f"carrier r{link} on")

    def set_mtu(self) -> None:
        if self.sometimes(0.6):
            self.do(f"ip link set r{self.link()} mtu {self.pick(1280, 1400, 1500)}")
        else:
            self.do(f"sysctl net.ipv6.conf.r{self.link()}.mtu={self.pick(1280, 1300, 1400)}")

    def set_sysctl(self) -> None:
        switch, scope = self.pick(0, 1, 1), self.scope()
        setting = self.pick(
            f"ipv4.nexthop_compat_mode={self.pick(0, 0, 1)}",
            f"ipv4.conf.{scope}.ignore_routes_with_linkdown={switch}",
            f"ipv6.conf.{scope}.ignore_routes_with_linkdown={switch}",
            f"ipv4.conf.{scope}.rp_filter={self.pick(0, 1, 2)}",
            f"ipv4.conf.{scope}.rp_filter={self.pick(0, 1, 2)}",
            f"ipv4.conf.{scope}.accept_local={switch}",
        )
        self.do(f"sysctl net.{setting}")

    def accept_source_routes(self) -> None:
        # The kernel wants this both for all links and for the one by which a packet came.
        switch = self.pick(0, 1, 1)
        for scope in ("all", f"r{self.pick(*PORTS)}"):
            self.do(f"sysctl net.ipv4.conf.{scope}.accept_source_route={switch}")

    def stop_forwarding(self) -> None:
        setting = f"sysctl net.ipv4.conf.r{self.pick(*PORTS)}.forwarding"
        self.do(f"{setting}=0")
        self.later(f"{setting}=1")

    def set_offload(self) -> None:
        self.do(f"ethtool -K r{self.link()} {self.pick(*OFFLOADS)} {self.pick('on', 'off')}")

    def add_shaper(self) -> None:
        device = f"dev r{self.link()}"
        if self.sometimes(0.5):
            self.do(f"tc qdisc replace {device} root tbf rate 10gbit burst 10mb limit 10mb")
        else:
            self.do(
                f"tc qdisc replace {device} root handle 1: htb default 1",
                f"tc class replace {device} parent 1: classid 1:1 htb rate 10gbit burst 10mb",
            )
        self.later(f"tc qdisc del {device} root")

    def add_nftables_chain(self) -> None:
        family = self.family()
        protocol = "ip" if family is IPV4 else "ip6"
        hook = self.pick("forward", "prerouting", "postrouting", "input")
        table = f"{self.pick('inet', protocol)} on_{hook}"
        self.do(
            f"nft add table {table}",
            f"nft add chain {table} c '{{ type filter hook {hook} priority 0; }}'",
            f"nft add rule {table} c {protocol} daddr {self.prefix(family)} udp dport 9 drop",
        )
        self.later(f"nft delete table {table}")

    def add_iptables_rule(self) -> None:
        family = self.family()
        tool = "iptables-legacy" if family is IPV4 else "ip6tables-legacy"
        rule = f"FORWARD -d {self.prefix(family)} -j DROP"
        self.do(f"{tool} -w -A {rule}")
        self.later(f"{tool} -w -D {rule}")

    def add_policy_rule(self) -> None:
        family, port = self.family(), self.chance.choice(PORTS)
        selector = self.pick(
            f"iif r{port}",
            f"from {family.network(port)}0/{family.link_length}",
            f"to {self.prefix(family)}",
        )
        action = self.pick("lookup 7", "lookup 7", "prohibit", "blackhole")
        rule = f"{self.pick('', 'pref 100 ')}{selector} {action}"
        self.route_command(family, "replace", f"{self.prefix(family)} table 7 {self.via(family)}")
        self.do(f"ip -{family.version} rule add {rule}")
        self.later(f"ip -{family.version} rule del {rule}")

    def add_ipsec_policy(self) -> None:
        family = self.family()
        source = f"{family.network(self.chance.choice(PORTS))}0/{family.link_length}"
        policy = f"src {source} dst {self.prefix(family)} dir {self.pick('fwd', 'out')}"
        self.do(f"ip xfrm policy add {policy} action block")
        self.later(f"ip xfrm policy del {policy}")

    def add_ingress_filter(self) -> None:
        device = f"dev r{self.pick(*PORTS)}"
        self.do(
            f"tc qdisc add {device} clsact",
            f"tc filter add {device} ingress protocol {self.pick('ip', 'ipv6')} {DROP_ALL}",
        )
        self.later(
            str(self.pick(f"tc filter del {device} ingress", f"tc qdisc del {device} clsact"))
        )

    def weights(self) -> dict[Callable[[], None], float]:
        return {
            self.add_route: 30,
            self.add_twins: 2,
            self.delete_route: 10,
            self.set_next_hop: 6,
            self.set_group: 5,
            self.delete_next_hop: 3,
            self.add_address: 3,
            self.delete_address: 3,
            self.take_link_down: 3,
            self.lose_carrier: 5,
            self.set_mtu: 5,
            self.set_sysctl: 10,
            self.accept_source_routes: 1.5,
            self.stop_forwarding: 1,
            self.set_offload: 2,
            self.add_shaper: 2,
            # fibline stands aside for these, and then only the kernel is tested.
            self.add_nftables_chain: 0.8,
            self.add_iptables_rule: 0.4,
            self.add_policy_rule: 0.6,
            self.add_ipsec_policy: 0.4,
            self.add_ingress_filter: 0.4,
        }

    def change_something(self) -> None:
        weights = self.weights()
        self.chance.choices(list(weights), list(weights.values()))[0]()

    def repair_most(self) -> None:
        pending, self.repairs = self.repairs, []
        for commands in pending:
            if self.sometimes(0.7):
                self.do(*commands)
            else:
                self.later(*commands)

    def play_round(self, probe_seed: int) -> None:
        self.repair_most()
        for _ in range(self.chance.randint(3, 12)):
            self.change_something()
        self.do(f"compare {probe_seed}")
