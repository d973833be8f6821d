//! `fibline ctl`

use std::io::Write as _;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::{Value, json};

use super::args::{FilterArgs, Gate, Outputs, ReadArgs, RequireArgs, seconds, up_to};
use super::notices::{note_all, tell};
use super::outcome::CommandResult;
use crate::control::{ListedNeighbour, ListedNewIp, ListedPort};
use crate::error::{Error, Place, Printable, Result};
use crate::files::{Input, OutputFile};
use crate::operate::{Client, MAX_TRACE_SECONDS, MAX_TRACED, Request, RouteLine, TraceEnd};
use crate::report::{Page, Sheet, Summary, Trace, Window, units, write_hgrm};

/// Ask or change a running forwarder
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  fibline ctl stats\n  fibline ctl route add 198.18.7.0/24 via 198.18.2.2",
    mut_arg("require", |flag| flag.global(true))
)]
pub(super) struct Args {
    /// The forwarder's socket [default: that of `fibline run` in this network namespace]
    #[arg(long, value_name = "PATH", global = true)]
    socket: Option<PathBuf>,
    /// Print JSON; routes and traces are an object a line
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    requirements: RequireArgs,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Change or show the routes
    #[command(subcommand, after_help = "Example:\n  fibline ctl route get 198.18.2.2")]
    Route(Route),
    /// Change or show the ports
    #[command(subcommand, after_help = "Example:\n  fibline ctl port list")]
    Port(Port),
    /// Change or show the ports' New IP addresses and LANs
    #[command(subcommand, name = "newip", after_help = "Example:\n  fibline ctl newip list")]
    NewIp(NewIp),
    /// Show the counters by port, drop reason, worker and stage, and the latency
    #[command(after_help = "Example:\n  fibline ctl stats --reset")]
    Stats {
        /// Then count from zero again
        #[arg(long)]
        reset: bool,
    },
    /// Write a page on the time since `stats --reset`, without stopping the forwarder
    #[command(after_help = "Example:\n  fibline ctl report window.html --hgrm window.hgrm")]
    Report {
        #[arg(value_name = "FILE.html")]
        page: PathBuf,
        /// Also write the latency distribution for HdrHistogram's plotters, in microseconds
        #[arg(long, value_name = "FILE")]
        hgrm: Option<PathBuf>,
    },
    /// Show the neighbours whose MAC addresses are known
    #[command(alias = "neighbours", after_help = "Example:\n  fibline ctl neighbors")]
    Neighbors,
    /// Show the way of the next packets: headers, lookup stages, route and verdict
    #[command(after_help = "Example:\n  fibline ctl trace 5 --prefix 198.18.2.0/24")]
    Trace {
        /// How many
        #[arg(value_name = "N", default_value_t = 10, value_parser = up_to::<u64>(MAX_TRACED))]
        count: u64,
        /// Stop after this long
        #[arg(long, value_name = "TIME", default_value = "10", value_parser = seconds)]
        duration: Duration,
        #[command(flatten)]
        filter: FilterArgs,
    },
}

#[derive(clap::Subcommand)]
enum Port {
    /// Forward on another port, or on every interface that matches a pattern, now or later
    #[command(after_help = "Example:\n  fibline ctl port add 'veth*'")]
    Add {
        /// As for `fibline run`. The path of a memif socket is relative to the forwarder's folder
        port: String,
    },
    /// Give a port, or those of a pattern, back to the kernel
    #[command(alias = "delete", after_help = "Example:\n  fibline ctl port del eth2")]
    Del { port: String },
    /// Show the ports and the patterns
    #[command(alias = "show", after_help = "Example:\n  fibline ctl port list")]
    List,
}

#[derive(clap::Subcommand)]
enum NewIp {
    /// Give a port addresses, or make it the gateway of a LAN
    #[command(after_help = "Example:\n  fibline ctl newip add r0 1 --lan 53.17")]
    Add(NewIpSetting),
    /// Take addresses or its LAN from a port
    #[command(alias = "delete", after_help = "Example:\n  fibline ctl newip del r0 --lan 53.17")]
    Del(NewIpSetting),
    /// Show them for each port that has any
    #[command(alias = "show", after_help = "Example:\n  fibline ctl newip list")]
    List,
}

#[derive(Clone, clap::Args)]
struct NewIpSetting {
    port: String,
    #[arg(value_name = "ADDRESS", required_unless_present = "lan")]
    addresses: Vec<String>,
    /// What the addresses of the port's LAN start with
    #[arg(long, value_name = "PREFIX")]
    lan: Option<String>,
}

#[derive(clap::Subcommand)]
enum Route {
    /// Add a route, or change one, in the words of a route file; it wins a tie with the kernel's
    #[command(after_help = "Example:\n  fibline ctl route add 198.18.7.0/24 via 198.18.2.2 dev r1")]
    Add {
        #[arg(required = true)]
        route: Vec<String>,
    },
    /// Delete a route that came from a file or from `route add`
    #[command(alias = "delete", after_help = "Example:\n  fibline ctl route del 198.18.7.0/24")]
    Del {
        #[arg(required = true)]
        prefix: Vec<String>,
    },
    /// Show the route that an address takes, or - if it has none
    #[command(after_help = "Example:\n  fibline ctl route get 2001:db8:2::2")]
    Get { address: String },
    /// Show the route of each prefix, as a route file
    #[command(alias = "show", after_help = "Example:\n  fibline ctl route list")]
    List,
    /// Replace all routes that are not the kernel's, as a whole or not at all
    #[command(after_help = "Example:\n  fibline ctl route load extra.routes")]
    Load {
        /// Route files in any format; - is standard input
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
        #[command(flatten)]
        reading: ReadArgs,
    },
}

struct Conversation<'a> {
    gate: Gate<'a>,
    client: Client,
    out: OutputFile,
    json: bool,
}

impl Conversation<'_> {
    /// Prints the result as JSON, or else returns it.
    fn ask<R: serde::de::DeserializeOwned>(&mut self, request: &Request) -> Result<Option<R>> {
        let result = self.client.ask(request)?;
        self.show(result)
    }

    fn show<R: serde::de::DeserializeOwned>(&mut self, result: Value) -> Result<Option<R>> {
        self.gate.check(|| result.clone());
        match self.json {
            true => writeln!(self.out, "{result:#}").map(|()| None),
            false => serde_json::from_value(result).map(Some).map_err(Error::of),
        }
    }

    /// As [`Conversation::ask`], and prints the notices.
    fn change_routes(&mut self, request: &Request) -> Result<Option<Value>> {
        Ok(self.ask::<Value>(request)?.inspect(|result| {
            let notices = serde_json::from_value::<Vec<String>>(result["notices"].clone());
            note_all(&notices.unwrap_or_default());
        }))
    }

    fn route(&mut self, command: &Route) -> Result<()> {
        match command {
            Route::Add { route } => {
                self.change_routes(&Request::RouteAdd { route: route.join(" ") }).map(drop)
            }
            Route::Del { prefix } => {
                self.change_routes(&Request::RouteDel { prefix: prefix.join(" ") }).map(drop)
            }
            Route::Get { address } => {
                match self.ask::<Value>(&Request::RouteGet { address: address.clone() })? {
                    Some(mut result) => {
                        let route = serde_json::from_value::<RouteLine>(result["route"].take());
                        writeln!(
                            self.out,
                            "{}",
                            Printable(&route.map_or("-".into(), |route| route.to_string()))
                        )
                    }
                    None => Ok(()),
                }
            }
            Route::List => {
                // All of it is taken first, so that a pager does not make us a stuck client.
                let mut text = String::new();
                self.client.ask_for_items::<RouteLine, Value>(&Request::RouteList {}, |route| {
                    self.gate.check(|| json!(route));
                    let line = if self.json {
                        serde_json::to_string(&route).map_err(Error::of)?
                    } else {
                        route.to_string()
                    };
                    text += &format!("{}\n", Printable(&line));
                    Ok(())
                })?;
                write!(self.out, "{text}")
            }
            Route::Load { files, reading } => {
                let (mut copies, mut paths) = (Vec::new(), Vec::new());
                for file in files {
                    paths.push(
                        file.canonicalize()
                            .ok()
                            .filter(|path| path.is_file())
                            .map_or_else(|| copy_of(file, &self.client.path, &mut copies), Ok)?,
                    );
                }
                if let Some(result) = self.change_routes(&Request::RouteLoad {
                    files: paths,
                    options: reading.options(),
                })? {
                    tell(
                        "note",
                        &format!(
                            "loaded {}",
                            units::count_of(result["routes"].as_u64().unwrap_or(0), "route")
                        ),
                    );
                }
                Ok(())
            }
        }
    }

    fn port(&mut self, command: &Port) -> Result<()> {
        let request = match command {
            Port::Add { port } => Request::PortAdd { port: port.clone() },
            Port::Del { port } => Request::PortDel { port: port.clone() },
            Port::List => Request::PortList {},
        };
        let (Some(mut result), Port::List) = (self.ask::<Value>(&request)?, command) else {
            return Ok(());
        };
        let all: Vec<ListedPort> =
            serde_json::from_value(result["ports"].take()).map_err(Error::of)?;
        let rows = all.into_iter().map(|own| vec![own.name, own.kind, own.state]);
        writeln!(self.out, "{}", Sheet::new(&["port", "kind", "state"], 3, rows))
    }

    fn newip(&mut self, command: &NewIp) -> Result<()> {
        let request = match command {
            NewIp::Add(setting) | NewIp::Del(setting) => {
                let NewIpSetting { port, addresses, lan } = setting.clone();
                match command {
                    NewIp::Add(_) => Request::NewIpAdd { port, addresses, lan },
                    _ => Request::NewIpDel { port, addresses, lan },
                }
            }
            NewIp::List => Request::NewIpList {},
        };
        let (Some(mut result), NewIp::List) = (self.ask::<Value>(&request)?, command) else {
            return Ok(());
        };
        let all: Vec<ListedNewIp> =
            serde_json::from_value(result["ports"].take()).map_err(Error::of)?;
        let rows = all
            .into_iter()
            .map(|own| vec![own.port, own.addresses.join(" "), own.lan.unwrap_or_default()]);
        writeln!(self.out, "{}", Sheet::new(&["port", "addresses", "LAN"], 3, rows))
    }

    fn stats(&mut self, reset: bool) -> Result<()> {
        let Some(summary) = self.ask::<Summary>(&Request::Stats { reset })? else { return Ok(()) };
        write!(self.out, "{summary}")?;
        summary.details().iter().try_for_each(|sheet| writeln!(self.out, "\n{sheet}"))
    }

    fn report(&mut self, page: &Path, hgrm: Option<&PathBuf>) -> CommandResult {
        let mut outputs = Outputs::new([])?;
        let mut page = Page::new(outputs.create("ctl report", page)?, "ctl report", []);
        let hgrm = outputs.text("--hgrm", hgrm)?;
        let window: Window = self.client.ask(&Request::Report {})?;
        window.summary.emptiness().iter().for_each(|warning| tell("warning", warning));
        page.run(&window)?;
        page.commit()?;
        hgrm.map_or(Ok(()), |file| write_hgrm(&window.histogram()?, file))?;
        self.show::<Value>(json!(window.summary))?;
        Ok(())
    }

    fn neighbours(&mut self) -> Result<()> {
        let Some(mut result) = self.ask::<Value>(&Request::Neighbors {})? else { return Ok(()) };
        let all: Vec<ListedNeighbour> =
            serde_json::from_value(result["neighbors"].take()).map_err(Error::of)?;
        let rows = all.into_iter().map(|own| {
            vec![
                own.address,
                own.port,
                own.mac,
                if own.stale { "stale" } else { "reachable" }.into(),
            ]
        });
        writeln!(self.out, "{}", Sheet::new(&["address", "port", "MAC", "state"], 4, rows))
    }

    fn trace(&mut self, request: &Request) -> Result<()> {
        let end: TraceEnd = self.client.ask_for_items(request, |trace: Trace| {
            self.gate.check(|| json!(trace));
            match self.json {
                true => writeln!(self.out, "{}", json!(trace))?,
                false => writeln!(self.out, "{trace}")?,
            }
            self.out.flush()
        })?;
        tell(
            "note",
            &format!("traced {}, and missed {}", units::count_of(end.traced, "packet"), end.missed),
        );
        Ok(())
    }
}

/// The forwarder cannot read our pipes, so it gets a temporary file. It may be another user with a
/// `/tmp` of its own, so the file is beside its socket and belongs to it.
fn copy_of(
    pipe: &Path,
    socket: &Path,
    copies: &mut Vec<tempfile::NamedTempFile>,
) -> Result<PathBuf> {
    const MAX_BYTES: u64 = 4 << 30;
    let input = Input::open(pipe)?;
    let handed_over = socket.canonicalize().and_then(|socket| {
        let copy = tempfile::NamedTempFile::new_in(socket.parent().unwrap_or(&socket))?;
        fchown(&copy, Some(socket.metadata()?.uid()), None).map(|()| copy)
    });
    let mut copy = handed_over.at("cannot make a temporary file beside the socket")?;
    if std::io::copy(&mut std::io::Read::take(input.bytes, MAX_BYTES), &mut copy).at(&input.name)?
        == MAX_BYTES
    {
        crate::error::fail!(
            "{}: a pipe is past the limit of {MAX_BYTES} bytes; name a file",
            input.name
        );
    }
    copy.flush().at(&input.name)?;
    let path = copy.path().to_owned();
    copies.push(copy);
    Ok(path)
}

pub(super) fn run(args: &Args) -> CommandResult {
    let mut talk = Conversation {
        client: Client::find(args.socket.as_deref())?,
        out: OutputFile::stdout()?,
        json: args.json,
        gate: args.requirements.gate(),
    };
    match &args.command {
        Command::Route(command) => talk.route(command),
        Command::Port(command) => talk.port(command),
        Command::NewIp(command) => talk.newip(command),
        Command::Stats { reset } => talk.stats(*reset),
        Command::Report { page, hgrm } => Ok(talk.report(page, hgrm.as_ref())?),
        Command::Neighbors => talk.neighbours(),
        Command::Trace { count, duration, filter } => talk.trace(&Request::Trace {
            count: Some(*count),
            seconds: Some(duration.as_secs_f64().min(MAX_TRACE_SECONDS)),
            prefix: filter.trace_prefix.as_ref().map(ToString::to_string),
            reason: filter.trace_reason.clone(),
        }),
    }?;
    let printed = talk.out.commit();
    talk.gate.verdict()?;
    Ok(printed?)
}
