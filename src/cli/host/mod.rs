//! `fibline host`

mod probes;

use std::fmt;
use std::net::IpAddr;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::args::{PrintArgs, seconds, up_to};
use super::notices::print_notice;
use super::outcome::{CommandResult, failed};
use super::signals::stop_on_signal;
use crate::addr::{Family, NewIpAddress, Prefix};
use crate::error::{Quoted, Result, fail};
use crate::files::OutputFile;
use crate::host::{AddressMaps, Host, HostLink, Translated};
use crate::port::packet::Interface;
use crate::report::units;
use probes::{PingCounts, Pinger, TraceHop, Tracer};

const LONGEST_WAIT: Duration = Duration::from_millis(100);

/// Be a New IP host: answer pings, ping, trace a route, or let ordinary programs use New IP
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fibline host eth0 --address 82.7
  fibline host eth0 --address 5 --gateway 1 --ping 82.7
  fibline host eth0 --address 5 --gateway 1 --tun nip0 --map 2001:db8::5=5 --map 2001:db8::7=82.7")]
pub(super) struct Args {
    #[arg(value_name = "IFACE")]
    interface: String,
    /// This host's address; in a LAN, only its last segment
    #[arg(long, value_parser = NewIpAddress::of_interface)]
    address: NewIpAddress,
    /// The router for addresses that differ from ours in more than the last segment
    #[arg(long, value_name = "ADDRESS", value_parser = NewIpAddress::of_interface)]
    gateway: Option<NewIpAddress>,
    /// Ping this address, then exit: with 1 if no echo came
    #[arg(long, value_name = "ADDRESS", value_parser = NewIpAddress::of_interface)]
    ping: Option<NewIpAddress>,
    /// How many pings to send
    #[arg(long, value_name = "N", default_value_t = 3, requires = "ping", value_parser = up_to::<usize>(1_000_000))]
    count: usize,
    /// The time between pings
    #[arg(long, value_name = "TIME", default_value = "1", requires = "ping", value_parser = seconds)]
    interval: Duration,
    /// Bytes of data in a ping
    #[arg(long, value_name = "BYTES", default_value_t = 32, requires = "ping", value_parser = clap::value_parser!(u16).range(4..))]
    size: u16,
    /// Show the routers on the way to this address, then exit: with 1 if it was not reached
    #[arg(long, value_name = "ADDRESS", value_parser = NewIpAddress::of_interface, conflicts_with = "ping")]
    traceroute: Option<NewIpAddress>,
    /// Make a tun of this name, and translate between its IP packets and New IP
    #[arg(long, value_name = "NAME")]
    tun: Option<String>,
    /// The IP address that stands for a New IP address; may be repeated. The one that stands for --address is the tun's
    #[arg(long, value_name = "IP=ADDRESS", requires = "tun", value_parser = parse_map, num_args = 1..)]
    map: Vec<(IpAddr, NewIpAddress)>,
    /// The prefix from which peers without a --map get IP addresses; one for each IP version [default: 198.19.240.0/20 and fd00:eadd::/112]
    #[arg(long, value_name = "PREFIX", requires = "tun", value_parser = parse_pool)]
    pool: Vec<Prefix>,
    /// An address from the pool may go to another peer after this long without a packet
    #[arg(long, value_name = "TIME", default_value = "600", requires = "tun", value_parser = seconds)]
    pool_expiry: Duration,
    /// Stop after this long
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    duration: Option<Duration>,
    #[command(flatten)]
    output: PrintArgs,
}

fn parse_map(text: &str) -> Result<(IpAddr, NewIpAddress)> {
    let Some((ip, address)) = text.split_once('=') else {
        fail!("expected an IP address, `=` and a New IP address, such as 2001:db8::7=82.7");
    };
    match ip.parse::<IpAddr>() {
        Ok(ip) if ip.is_multicast() || ip.is_unspecified() || ip.is_loopback() => {
            fail!("{ip} cannot stand for a host")
        }
        Ok(ip) => Ok((ip, NewIpAddress::of_interface(address)?)),
        Err(_) => fail!("{} is not an IPv4 or IPv6 address", Quoted(ip)),
    }
}

fn parse_pool(text: &str) -> Result<Prefix> {
    match text.parse::<Prefix>()? {
        prefix if prefix.family() != Family::NewIp && !prefix.is_host() && prefix.length() > 0 => {
            Ok(prefix)
        }
        _ => fail!("expected an IP prefix with several addresses, such as 198.19.240.0/20"),
    }
}

#[derive(Serialize)]
struct Totals {
    #[serde(flatten)]
    pings: PingCounts,
    answered: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    hops: Option<Vec<TraceHop>>,
    #[serde(flatten)]
    translated: Option<Translated>,
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(counts) = &self.translated {
            let [to_newip, to_ip] = [counts.to_newip, counts.to_ip].map(units::count);
            writeln!(f, "{to_newip} packets translated to New IP, and {to_ip} to IP")?;
            let [newip, ipv6] = [counts.header_bytes, counts.ipv6_header_bytes].map(units::count);
            writeln!(
                f,
                "their New IP headers took {newip} bytes on this link, where IPv6's take {ipv6}"
            )?;
            for (refusal, &count) in &counts.dropped {
                writeln!(f, "{} dropped as {refusal}", units::count(count))?;
            }
        }
        let PingCounts { sent, received, duplicates, errors } = self.pings;
        let pings = format!("{sent} sent, {received} received, {duplicates} duplicates");
        match (sent, errors) {
            _ if self.hops.is_some() => Ok(()),
            (0, _) => writeln!(f, "{} pings answered", self.answered),
            (_, 0) => writeln!(f, "{pings}"),
            _ => writeln!(f, "{pings}, {errors} errors"),
        }
    }
}

pub(super) fn run(args: &Args) -> CommandResult {
    let stop = stop_on_signal()?;
    let link = HostLink::open(&Interface::find(&args.interface)?, args.address, args.gateway)?;
    let mut host = Host::new(link);
    let mut ready = format!("New IP host {} on {}", args.address, args.interface);
    if let Some(name) = &args.tun {
        let (maps, pools) = (args.map.clone(), args.pool.clone());
        let mtu = host.open_tun(name, &AddressMaps { maps, pools, expiry: args.pool_expiry })?;
        ready += &format!(", for programs through {name} with an MTU of {mtu}");
    }
    let room = args.ping.map(|to| host.max_ping_payload(&to));
    if let Some(room) = room.filter(|&room| room < args.size.into()) {
        let interface = &args.interface;
        return failed(format_args!("the MTU of {interface} leaves room for a --size of {room}"));
    }
    print_notice("ready", &ready);
    let mut pinger =
        args.ping.map(|to| Pinger::new(to, args.count, args.interval, args.size.into()));
    let mut tracer = args.traceroute.map(Tracer::new);
    let begun = Instant::now();
    let mut out = OutputFile::stdout()?;
    let mut lines = Vec::new();

    while !stop.load(Ordering::Relaxed) && args.duration.is_none_or(|limit| begun.elapsed() < limit)
    {
        let wait = match (&mut pinger, &mut tracer) {
            (Some(pinger), _) => pinger.advance(&mut host),
            (_, Some(tracer)) => tracer.advance(&mut host, &mut lines),
            _ => Some(LONGEST_WAIT),
        };
        for answer in host.poll(wait.unwrap_or_default().min(LONGEST_WAIT))? {
            lines.extend(pinger.as_mut().and_then(|pinger| pinger.take(&answer)));
            lines.extend(tracer.as_mut().and_then(|tracer| tracer.take(&answer)));
        }
        for line in lines.drain(..).filter(|_| !args.output.json) {
            writeln!(out, "{line}")?;
            out.flush()?;
        }
        if wait.is_none() {
            break;
        }
    }
    let pings = pinger.as_ref().map(|pinger| pinger.counts).unwrap_or_default();
    let failure = pinger.and_then(Pinger::failure).or(tracer.as_ref().and_then(Tracer::failure));
    let hops = tracer.map(|tracer| tracer.hops);
    let totals = Totals { pings, answered: host.answered, hops, translated: host.translated() };
    args.output.print(&totals)?;
    failure.map_or(Ok(()), failed)
}
