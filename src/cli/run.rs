//! `fibline run`

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::args::{EngineArgs, HopArgs, ReportArgs, WorkerArgs, newip_address, seconds};
use super::{Failure, Outcome, stop_on_signal, tell, usage, warn_of};
use crate::addr::{AnyPrefix, NewIpAddress, NewIpPrefix, Prefix};
use crate::control::Control;
use crate::error::{Error, Place, Quoted, Result, fail};
use crate::files::{Protected, is_standard_stream};
use crate::forward::live::{LiveOptions, NewIpPort};
use crate::port::packet::Interface;
use crate::report::{LatencyFrom, Summary, units};

/// Route between network interfaces, in the kernel's place
///
/// Addresses, routes and neighbours come from the kernel, so `ip` is all the configuration there is.
/// Needs CAP_NET_RAW and CAP_NET_ADMIN.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fibline run r0 r1
  fibline run r0 r1 --newip r0=1 --newip-lan r0=53.17 --newip r1=82.1 --routes newip.routes")]
pub(super) struct Args {
    /// The Ethernet interfaces to forward between
    #[arg(value_name = "IFACE", required = true)]
    interfaces: Vec<String>,
    /// More routes, which win a tie with the kernel's; may be repeated; read again on SIGHUP
    #[arg(long, value_name = "FILE")]
    routes: Vec<PathBuf>,
    #[command(flatten)]
    hops: HopArgs,
    /// Give a port a New IP address; may be repeated
    #[arg(long, value_name = "IFACE=ADDRESS", value_parser = |text: &str| for_port(text, newip_address))]
    newip: Vec<(String, NewIpAddress)>,
    /// Be the gateway of a New IP LAN, whose hosts use only the segment after this prefix
    #[arg(long, value_name = "IFACE=PREFIX", value_parser = |text: &str| for_port(text, lan_prefix))]
    newip_lan: Vec<(String, NewIpPrefix)>,
    /// Never sleep, even when there is no traffic
    #[arg(long)]
    busy_poll: bool,
    /// Stop after this many seconds [default: at Ctrl-C]
    #[arg(long, value_name = "S", value_parser = seconds)]
    duration: Option<Duration>,
    #[command(flatten)]
    report: ReportArgs,
    #[command(flatten)]
    engine: EngineArgs,
    #[command(flatten)]
    workers: WorkerArgs,
}

fn for_port<T>(text: &str, parse: fn(&str) -> Result<T>) -> Result<(String, T)> {
    match text.rsplit_once('=') {
        Some((interface, value)) => Ok((interface.to_owned(), parse(value)?)),
        None => fail!("expected an interface, `=` and a value, such as eth0=53.17"),
    }
}

fn lan_prefix(text: &str) -> Result<NewIpPrefix> {
    match format!("{}.*", text.trim_end_matches(".*")).parse()? {
        Prefix(AnyPrefix::NewIp(prefix)) => Ok(prefix),
        _ => fail!("{} is not a New IP prefix", Quoted(text)),
    }
}

impl Args {
    fn ports(&self) -> Outcome<Vec<(Interface, NewIpPort)>> {
        let mut named = self
            .newip
            .iter()
            .map(|given| &given.0)
            .chain(self.newip_lan.iter().map(|given| &given.0));
        if let Some(name) = named.find(|name| !self.interfaces.contains(name)) {
            return usage(format_args!(
                "{name} has a New IP setting, but is not among the interfaces to forward on"
            ));
        }
        let port = |(position, name): (usize, &String)| {
            let addresses: Vec<_> =
                self.newip.iter().filter(|given| given.0 == *name).map(|given| given.1).collect();
            let mut lans =
                self.newip_lan.iter().filter(|given| given.0 == *name).map(|given| given.1.clone());
            let lan = lans.next();
            if self.interfaces[..position].contains(name) || lans.next().is_some() {
                return usage(format_args!("{name} is given twice"));
            }
            if lan.is_some() && !addresses.iter().any(NewIpAddress::is_flat) {
                return usage(format_args!(
                    "the LAN on {name} needs an address for its gateway, such as --newip {name}=1"
                ));
            }
            Ok((Interface::find(name)?, NewIpPort { addresses, lan }))
        };
        self.interfaces.iter().enumerate().map(port).collect()
    }

    fn reload(&self, control: &mut Control) {
        let loaded = match self.routes.iter().any(|path| is_standard_stream(path)) {
            true => Err(Error::new("standard input cannot be read again").into()),
            false => self.hops.load(&self.routes),
        };
        match loaded {
            Ok(routes) => {
                control.load(&routes);
                tell(
                    "note",
                    &format!("read {} routes from the files again", units::count(routes.len())),
                );
            }
            Err(Failure::Failed(error)) => {
                tell("warning", &format!("{error}; the routes stay as they were"))
            }
            Err(Failure::Usage(message)) => tell("warning", &message),
        }
    }
}

pub(super) fn run(args: &Args) -> Outcome {
    let (engine, workers, ports) = (args.engine.options()?, args.workers.options()?, args.ports()?);
    let routes = args.hops.load(&args.routes)?;
    let (stop, reload) = (stop_on_signal()?, Arc::new(AtomicBool::new(false)));
    signal_hook::flag::register(signal_hook::consts::SIGHUP, reload.clone())
        .at("cannot handle signals")?;
    let report = args.report.prepare(&Protected::new(&args.routes))?;

    let options = LiveOptions {
        workers: workers.clone(),
        busy_poll: args.busy_poll,
        ecmp_seed: args.workers.ecmp_seed,
    };
    let mut notices = Vec::new();
    let started = Control::start(ports, &routes, (&engine, options), &mut notices);
    notices.iter().for_each(|notice| tell("note", notice));
    let mut control = started?;
    drop(routes);
    warn_of(&control.take_warnings());
    if control.is_forwarding() {
        let (ports, routes) = (args.interfaces.join(", "), units::count(control.routes()));
        tell(
            "ready",
            &format!("forwarding on {ports} with {routes} routes through {}", engine.engine),
        );
    }

    let (begun, mut followed) = (Instant::now(), Ok(()));
    let in_time = || args.duration.is_none_or(|limit| begun.elapsed() < limit);
    while followed.is_ok() && control.is_forwarding() && !stop.load(Ordering::Relaxed) && in_time()
    {
        if reload.swap(false, Ordering::Relaxed) {
            args.reload(&mut control);
        }
        followed = control.step();
        warn_of(&control.take_warnings());
    }
    let totals = control.stop()?;
    followed?;
    let mut summary = Summary::new(
        (totals.routes, &totals.tables.fib),
        &workers,
        &args.interfaces,
        &totals.counters,
        begun.elapsed(),
    );
    summary.latency_from = LatencyFrom::Kernel;
    summary.interrupted = stop.load(Ordering::Relaxed);
    report.finish(&summary, &totals.counters)
}
