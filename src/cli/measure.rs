//! `fibline measure`

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::Duration;

use pnet_base::MacAddr;

use super::args::{
    DpdkArgs, Outputs, ReadArgs, RepeatArgs, ResultArgs, per_second, seconds, speed, up_to,
};
use super::notices::{print_notes, print_notice, print_warnings};
use super::outcome::{CommandResult, failed, usage};
use super::signals::stop_on_signal;
use crate::addr::{Address, Family, Prefix};
use crate::control::kernel_path;
use crate::cpu::{CoreList, pin_to};
use crate::error::Result;
use crate::files::{OutputFile, Progress};
use crate::generate::{KeyMaker, Pattern};
use crate::measure::{
    FlowDestinations, FrameSize, Generator, Pace, Plan, RFC_2544_SIZES, SizeSweep, TRIALS_PER_SIZE,
    Templates, TestPorts, Tester, find_router, from_captures,
};
use crate::port::PortSpec;
use crate::port::capture::Captures;
use crate::report::{MeasuredSweep, Measurement, Page, Repeated, core_share_lost, write_hgrm};
use crate::wire::ethernet;

const RUN_TIME: Duration = Duration::from_secs(5);
const RUN_WAIT: Duration = Duration::from_secs(1);
const TRIAL_TIME: Duration = Duration::from_millis(500);
const TRIAL_WAIT: Duration = Duration::from_millis(200);
const FLOWS_TO_HOSTS: usize = 256;
const FLOWS_TO_ROUTES: usize = 65_536;
/// The dynamic ports of RFC 6335, which tell apart the flows to one host.
const MAX_FLOWS_TO_HOSTS: usize = 16_384;

/// Test any forwarder from outside: throughput, loss and latency
#[derive(clap::Args)]
#[command(after_help = "Examples:
  fibline measure --tx eth0 --rx eth1 --from 198.18.1.2 --to 198.18.2.2 --rate 100k --require 'lost==0'
  fibline measure --tx eth0 --rx eth1 --from 198.18.1.2 --to 198.18.2.2 --sweep-rate --report rfc2544.html
  fibline measure --tx a=memif:self.sock --rx b=memif:self.sock,role=client --capture pcap/ipv4.pcap",
    group = clap::ArgGroup::new("traffic").required(true).args(["to", "routes", "capture"]))]
pub(super) struct Args {
    /// The port that sends: an interface, `NAME=memif:PATH[,id=N][,role=server|client]`, or `NAME=dpdk:DEVICE`
    #[arg(long, value_name = "PORT")]
    tx: PortSpec,
    /// The ports that receive; the sending one may be among them [default: only send]
    #[arg(long, value_name = "PORT", num_args = 1..)]
    rx: Vec<PortSpec>,
    #[command(flatten)]
    dpdk: DpdkArgs,
    /// Send UDP to this IPv4, IPv6 or New IP address; may be repeated
    #[arg(long, value_name = "ADDRESS", help_heading = "Traffic")]
    to: Vec<Address>,
    /// Send to random addresses in this table's prefixes; may be repeated
    #[arg(long, value_name = "FILE", help_heading = "Traffic")]
    routes: Vec<PathBuf>,
    /// Send this capture's packets: once, unless --count or --duration says otherwise
    #[arg(long, value_name = "FILE", conflicts_with_all = ["size", "flows"], help_heading = "Traffic")]
    capture: Vec<PathBuf>,
    /// Of the table, use only this family; may be repeated
    #[arg(long, value_enum, requires = "routes", conflicts_with_all = ["to", "capture"], help_heading = "Traffic")]
    family: Vec<Family>,
    /// The source address, one for each family [default: the kernel's on the sending port]
    #[arg(long, value_name = "ADDRESS", help_heading = "Traffic")]
    from: Vec<Address>,
    /// A frame's length without its check sequence; a sweep takes a list [default: 60, or RFC 2544's sizes]
    #[arg(long, value_name = "BYTES|imix", value_delimiter = ',', help_heading = "Traffic")]
    size: Vec<FrameSize>,
    /// How many flows [default: 256, or 65536 with --routes]
    #[arg(long, value_name = "N", value_parser = up_to::<usize>(1 << 22), help_heading = "Traffic")]
    flows: Option<usize>,
    /// The router's address on the sending port; on an interface, --routes and --capture need this or --lladdr [default: the kernel's gateway, or a usual one]
    #[arg(long, value_name = "ADDRESS", help_heading = "Neighbours")]
    via: Option<Address>,
    /// The router's MAC, instead of asking --via for it
    #[arg(long, value_name = "MAC", conflicts_with = "via", help_heading = "Neighbours")]
    lladdr: Option<MacAddr>,
    /// Beside --to, answer ARP and NDP for this next hop on the receiving ports; may be repeated
    #[arg(long, value_name = "ADDRESS", help_heading = "Neighbours")]
    answer: Vec<Address>,
    /// Packets a second, such as 50000, 50k or 1.5M [default: flat out]
    #[arg(long, value_name = "PPS", value_parser = per_second)]
    rate: Option<f64>,
    /// Send the capture by its time stamps, this many times as fast
    #[arg(long, value_name = "FACTOR", value_parser = speed, conflicts_with_all = ["rate", "to", "routes"])]
    speed: Option<f64>,
    /// Stop after this many packets
    #[arg(long, value_name = "N", value_parser = up_to::<u64>(1 << 46))]
    count: Option<u64>,
    /// Stop after this long [default: 5 without --count; 0.5 for each trial of a sweep]
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    duration: Option<Duration>,
    /// Then wait for missing packets until none has come for this long [default: 1; 0.2 in a sweep]
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    wait: Option<Duration>,
    /// Send for this long first, and leave that out of the result
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    warmup: Option<Duration>,
    /// For each frame size, find the highest rate without loss, and latency against load (RFC 2544)
    #[arg(long, requires = "rx", conflicts_with_all = ["rate", "speed", "count", "hgrm"])]
    sweep_rate: bool,
    /// Send a little faster, past the interface's queue, its filters and any capture on it
    #[arg(long)]
    bypass_qdisc: bool,
    /// Pin the tester to this core
    #[arg(long, value_name = "CORE")]
    cores: Option<CoreList>,
    /// Write the latency distribution for HdrHistogram's plotters, in microseconds
    #[arg(long, value_name = "FILE")]
    hgrm: Option<PathBuf>,
    #[command(flatten)]
    repeats: RepeatArgs,
    #[command(flatten)]
    result: ResultArgs,
    #[command(flatten)]
    reading: ReadArgs,
}

/// The frames of one size, or of the captures.
struct NamedTemplates {
    /// Their name in a sweep.
    name: String,
    templates: Templates,
}

impl Args {
    fn check(&self) -> CommandResult {
        if self.rx.iter().chain([&self.tx]).any(PortSpec::is_pattern) {
            return usage("measure takes ports by name, not by pattern");
        }
        // The kernel's gateway, or a guessed one, may well lead to the Internet.
        if self.to.is_empty() && !self.tx.is_memif() && self.via.is_none() && self.lladdr.is_none()
        {
            return usage(format_args!(
                "a table or a capture may hold real addresses, so name the router under test on {} with --via ADDRESS or --lladdr MAC",
                self.tx.name
            ));
        }
        if self.size.len() > 1 && !self.sweep_rate {
            return usage("several sizes need --sweep-rate");
        }
        if !self.to.is_empty() && self.flows.is_some_and(|flows| flows > MAX_FLOWS_TO_HOSTS) {
            return usage(format_args!(
                "--to has at most {MAX_FLOWS_TO_HOSTS} flows, one for each source port"
            ));
        }
        let is_unused = |source: &&Address| {
            !self.to.is_empty() && self.to.iter().all(|host| host.family() != source.family())
        };
        if let Some(source) = self.from.iter().find(is_unused) {
            return usage(format_args!("--from {source} is {}, and no --to is", source.family()));
        }
        match self.cores.as_ref().map(|CoreList(cores)| cores.len()) {
            Some(2..) => usage("the tester is one thread, so --cores takes one core"),
            _ => Ok(()),
        }
    }

    /// The sources and the gateway: those given, and otherwise the kernel's.
    fn path(&self, test_ports: &TestPorts) -> (Vec<Address>, Option<Address>) {
        let mut sources = self.from.clone();
        let mut gateway = self.via;
        let hosts = self.to.iter().chain(&self.via).filter_map(Address::ip);
        let path_to = |host| Some(kernel_path(host, test_ports.sending_interface()?));
        for path in hosts.filter_map(path_to) {
            sources.extend(path.source.map(Address::from));
            gateway = gateway.or(path.gateway.map(Address::from));
        }
        let is_routable = |address: &Address| !Prefix::from(*address).is_link_local();
        sources.extend(test_ports.kernel_addresses().into_iter().filter(is_routable));
        (sources, gateway)
    }

    fn traffic(&self, sources: &[Address], longest: usize) -> CommandResult<Vec<NamedTemplates>> {
        if !self.capture.is_empty() {
            let (templates, warnings) = from_captures(&Captures::check(&self.capture)?, longest)?;
            print_warnings(&warnings);
            return Ok(vec![NamedTemplates { name: "capture".into(), templates }]);
        }
        let flows =
            self.flows.unwrap_or(if self.to.is_empty() { FLOWS_TO_ROUTES } else { FLOWS_TO_HOSTS });
        let destinations = if self.to.is_empty() {
            let routes = self.reading.load(&self.routes)?;
            let keys = KeyMaker::new(&routes, &self.family, Pattern::Routed, None, 1)?;
            FlowDestinations::Drawn(keys.take(flows).collect())
        } else {
            FlowDestinations::Hosts(self.to.clone())
        };
        let generator = Generator { sources: sources.into(), destinations, flows };
        let usual = if self.sweep_rate { &RFC_2544_SIZES[..] } else { &[ethernet::MIN_FRAME] };
        let usual =
            usual.iter().filter(|&&size| size <= longest).map(|&size| FrameSize::Fixed(size));
        let sizes = if self.size.is_empty() { usual.collect() } else { self.size.clone() };
        let traffic = sizes.into_iter().map(|size| {
            let templates = generator.templates(size, longest)?;
            let mean = templates.mean_size();
            let is_lengthened = matches!(size, FrameSize::Fixed(asked) if mean > asked as f64);
            if is_lengthened && !self.size.is_empty() {
                let note =
                    format!("the headers and the tag make frames of {mean:.0} bytes, not {size}");
                print_notice("note", &note);
            }
            Ok(NamedTemplates { name: size.to_string(), templates })
        });
        Ok(traffic.collect::<Result<_>>()?)
    }

    fn plan(&self, templates: &Templates) -> Plan {
        let pace = self.rate.map(Pace::Rate).or(self.speed.map(Pace::Speed));
        let (time, wait) =
            if self.sweep_rate { (TRIAL_TIME, TRIAL_WAIT) } else { (RUN_TIME, RUN_WAIT) };
        let is_one_pass = !self.capture.is_empty() && self.duration.is_none() && !self.sweep_rate;
        let count = self.count.or(is_one_pass.then_some(templates.len() as u64));
        Plan {
            pace: pace.unwrap_or(Pace::FlatOut),
            count,
            duration: self.duration.or(count.is_none().then_some(time)),
            wait: self.wait.unwrap_or(wait),
        }
    }

    fn measure(
        &self,
        tester: &mut Tester,
        templates: &mut Templates,
        page: Option<Page>,
        hgrm: Option<OutputFile>,
    ) -> CommandResult {
        let plan = self.plan(templates);
        let stop = tester.stop.clone();
        let mut latencies = None;
        let run = || {
            let trial = tester.run(templates, &plan)?;
            if trial.sent == 0 && !trial.interrupted {
                return failed(format_args!("{} took no packet; is it up?", self.tx.name));
            }
            let share_lost = core_share_lost(trial.kept_waiting, trial.seconds);
            let measured = Measurement::of(&trial);
            if latencies.is_none() || !trial.interrupted {
                latencies = Some(trial.latency.histogram);
            }
            Ok((measured, share_lost))
        };
        let (measured, repeats) = self.repeats.measure(|| stop.load(Ordering::Relaxed), run)?;
        measured.warning().iter().for_each(|warning| print_notice("warning", warning));
        hgrm.zip(latencies.as_ref())
            .map_or(Ok(()), |(file, latencies)| write_hgrm(latencies, file))?;
        if let Some((mut page, latencies)) = page.zip(latencies) {
            repeats.iter().for_each(|runs| page.repeats(runs));
            page.measurement(&measured, &latencies)?;
            page.commit()?;
        }
        self.result.output.print(&Repeated(&measured, repeats.as_ref()))
    }

    fn sweep(
        &self,
        tester: &mut Tester,
        traffic: &mut [NamedTemplates],
        page: Option<Page>,
    ) -> CommandResult {
        let stop = tester.stop.clone();
        let is_stopped = || stop.load(Ordering::Relaxed);
        let run = || {
            let total = traffic.len() * TRIALS_PER_SIZE;
            let mut progress = Progress::new("sweeping the rate", Some(total as u64));
            let mut result = MeasuredSweep::default();
            let mut share_lost = None;
            let sizes = traffic.iter_mut().take_while(|_| !is_stopped());
            for (n, NamedTemplates { name, templates }) in sizes.enumerate() {
                let plan = self.plan(templates);
                let mut done = (n * TRIALS_PER_SIZE) as u64;
                let sweep = SizeSweep::measure(tester, templates, &plan, || {
                    done += 1;
                    progress.set(done);
                })?;
                let trials = sweep.paced.iter();
                let shares =
                    trials.filter_map(|trial| core_share_lost(trial.kept_waiting, trial.seconds));
                share_lost = shares.chain(share_lost).reduce(f64::max);
                if !is_stopped() {
                    result.add(name.clone(), templates.mean_size(), &sweep);
                }
            }
            result.interrupted = is_stopped();
            Ok((result, share_lost))
        };
        let (sweep, repeats) = self.repeats.measure(is_stopped, run)?;
        if let Some(mut page) = page {
            repeats.iter().for_each(|runs| page.repeats(runs));
            page.measured_sweep(&sweep)?;
            page.commit()?;
        }
        self.result.output.print(&Repeated(&sweep, repeats.as_ref()))?;
        match sweep.nothing_came_back() && !sweep.interrupted {
            true => failed("no packet came back, so there is no rate to find"),
            false => Ok(()),
        }
    }
}

pub(super) fn run(args: &Args) -> CommandResult {
    args.check()?;
    args.cores.iter().try_for_each(CoreList::check_allowed)?;
    let mut outputs = Outputs::new(args.routes.iter().chain(&args.capture))?;
    let page = args.result.page("measure", &mut outputs)?;
    let hgrm = outputs.text("--hgrm", args.hgrm.as_ref())?;
    let stop = stop_on_signal()?;

    let mut test_ports = TestPorts::open(&args.tx, &args.rx, args.dpdk.words())?;
    if args.bypass_qdisc {
        test_ports.bypass_qdisc()?;
    }
    let (sources, gateway) = args.path(&test_ports);
    let mut traffic = args.traffic(&sources, test_ports.longest_frame())?;
    test_ports.await_peers(&stop)?;
    test_ports.answer_for(&sources, &[&args.to[..], &args.answer].concat());
    let (router, note) = match args.lladdr {
        Some(given) => (given, None),
        None => find_router(&mut test_ports, &sources, gateway, args.to.first().copied())?,
    };
    print_notes(note.as_slice());

    args.cores.iter().flat_map(|CoreList(cores)| cores).try_for_each(|&core| pin_to(core))?;
    let mut tester = Tester::new(test_ports, router, stop);
    let Some(NamedTemplates { templates: first, .. }) = traffic.first_mut() else {
        return usage("no frame size fits the sending port");
    };
    if args.warmup.is_some() {
        let plan = Plan { count: None, duration: args.warmup, ..args.plan(first) };
        tester.run(first, &plan)?;
    }
    match args.sweep_rate {
        true => args.sweep(&mut tester, &mut traffic, page)?,
        false => args.measure(&mut tester, first, page, hgrm)?,
    }
    // A part of a test must not pass for the whole.
    match tester.stop.load(Ordering::Relaxed) {
        true => failed("interrupted, so the result covers only a part of the test"),
        false => Ok(()),
    }
}
