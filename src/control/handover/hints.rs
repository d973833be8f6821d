//! Settings under which fibline runs, but gets less of the traffic than its user may expect.

use std::net::IpAddr;

use foldhash::HashSet;

use crate::addr::Family;
use crate::control::state::ControlState;
use crate::control::sysctl;

pub(super) fn hints(ControlState { ports, mirror, .. }: &ControlState) -> Vec<String> {
    let interfaces: HashSet<u32> = ports.with_links(mirror).map(|port| port.index).collect();
    let is_userspace = |index: u32| {
        let mut links = ports.with_links(mirror);
        links.any(|port| port.index == index && ports.all[port.id as usize].port.is_userspace())
    };
    let mut hints = Vec::new();
    for (index, link) in &mirror.links {
        let parent = link.parent.and_then(|parent| mirror.links.get_key_value(&parent));
        let Some((parent_index, parent)) = parent else { continue };
        let (name, parent_name) = (link.display_name(), parent.display_name());
        match (interfaces.contains(index), interfaces.contains(parent_index), &link.kind[..]) {
            (true, false, b"macvlan") if sysctl::answers_any_arp(&parent.name) => hints.push(format!(
                "{parent_name} answers ARP for the addresses of its macvlan {name}, so IPv4 traffic may \
                 come by {parent_name}, which is no port; set net.ipv4.conf.{parent_name}.arp_ignore=1"
            )),
            // A VLAN on a twin becomes a port by itself if it can.
            (false, true, b"vlan") if link.up && !is_userspace(*parent_index) => hints.push(format!(
                "the VLAN interface {name} on {parent_name} is no port, so its traffic is the kernel's; \
                 name it, or the pattern '{parent_name}.*', as a port"
            )),
            _ => {}
        }
    }
    let is_global_ipv6 =
        |address| matches!(address, IpAddr::V6(address) if !address.is_unicast_link_local());
    let mut of_ports = mirror.addresses.iter().filter(|(index, _)| interfaces.contains(index));
    let has_ipv6 = of_ports.any(|(_, assigned)| is_global_ipv6(assigned.address));
    if has_ipv6 && !ports.kernel_was_router[Family::Ipv6 as usize] {
        hints.push(
            "net.ipv6.conf.all.forwarding is 0, so the kernel tells its neighbours that this is no router, \
             and hosts drop a default route that they learnt by advertisement; set it to 1"
                .into(),
        );
    }
    let has_packet_sockets = ports.all.iter().any(|managed| managed.port.has_kernel_stamps());
    if ports.loses_udp_gso && has_packet_sockets && ports.kernel_forwards() {
        hints.push(
            "packet sockets lose UDP's GSO packets before Linux 6.2, so the kernel forwards the UDP \
             and the tunnels that come by interfaces"
                .into(),
        );
    }
    for (family, name) in ["IPv4", "IPv6"].into_iter().enumerate() {
        if ports.kernel_was_router[family] && !ports.kernel_is_router[family] {
            hints.push(format!(
                "{name} forwarding has been switched off, so this is no router for {name}"
            ));
        }
    }
    hints
}
