//! `fibline ctl capture`

use std::io::IsTerminal;
use std::path::Path;
use std::sync::atomic::Ordering;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde::Deserialize;

use crate::cli::notices::print_notice;
use crate::cli::outcome::{CommandResult, usage};
use crate::cli::signals::stop_on_signal;
use crate::control::ListedPort;
use crate::error::{Error, Place, fail};
use crate::files::{OutputFile, Protected};
use crate::operate::{CaptureItem, Client, Request, Selection, TraceEnd};
use crate::port::Frame;
use crate::port::capture::CaptureStream;
use crate::report::units;

#[derive(Deserialize)]
struct PortList {
    ports: Vec<ListedPort>,
}

pub(super) fn capture(client: &mut Client, path: &Path, selection: Selection) -> CommandResult {
    if path == Path::new("-") && std::io::stdout().is_terminal() {
        return usage("a capture is not text; name a file, or add `| wireshark -k -i -`");
    }
    if path.extension().is_some_and(|extension| extension == "pcap") {
        return usage(
            "a capture has ports and comments, which only pcapng holds; name the file so",
        );
    }
    let stop = stop_on_signal()?;
    let PortList { ports } = client.ask(&Request::PortList {})?;
    let ports = ports.into_iter().filter(|port| port.kind != "pattern").map(|port| port.name);
    let mut names: Vec<_> =
        selection.port.clone().map_or_else(|| ports.collect(), |port| vec![port]);
    names.extend(names.is_empty().then(|| "none".into()));
    let mut file = OutputFile::create(path, &Protected::new([]))?;
    let place = file.path().display().to_string();
    let mut stream = CaptureStream::start(&mut file, &names).at(&place)?;
    let mut end = TraceEnd { traced: 0, missed: 0 };
    let (mut has_begun, mut failure) = (false, None);
    let ended = client.ask_for_items(&Request::Capture(selection), |item: CaptureItem| {
        if !std::mem::replace(&mut has_begun, true) {
            print_notice("ready", "capturing");
        }
        end.missed = item.missed;
        let written = match item.frame {
            Some(frame) => {
                end.traced += 1;
                let bytes = BASE64_STANDARD.decode(frame.bytes).map_err(Error::of)?;
                let record = Frame::new(frame.time_ns, frame.length);
                stream.write(&frame.port, &record, &bytes, frame.comment).at(&place)
            }
            None => stream.output().flush(),
        };
        failure = written.err();
        if failure.is_some() || stop.load(Ordering::Relaxed) {
            fail!("the capture has ended");
        }
        Ok(())
    });
    failure.map_or(Ok(()), Err)?;
    // What has been captured is kept, also if the router has gone.
    match ended {
        Ok(TraceEnd { missed, .. }) => end.missed = missed,
        Err(error) if !has_begun => return Err(error.into()),
        Err(error) if !stop.load(Ordering::Relaxed) => print_notice("warning", &error.to_string()),
        Err(_) => {}
    }
    file.commit()?;
    let frames = units::count_of(end.traced, "frame");
    print_notice("note", &format!("captured {frames}, and missed {}", end.missed));
    Ok(())
}
