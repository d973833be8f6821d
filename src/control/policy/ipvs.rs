//! IPVS, which rewrites the replies of its real servers as they are forwarded.

use std::fs::File;
use std::io::{self, BufRead, BufReader};

/// The version and two lines of headings come before the services.
const HEADING_LINES: usize = 3;

pub(super) fn scan() -> io::Result<Vec<String>> {
    let listing = match File::open("/proc/net/ip_vs") {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        listing => BufReader::new(listing?),
    };
    let service = listing.lines().nth(HEADING_LINES).transpose()?;
    Ok(service.map(|_| "there is a virtual service (`ipvsadm -L`)".into()).into_iter().collect())
}
