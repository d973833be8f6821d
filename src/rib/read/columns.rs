//! Tables of columns, as spreadsheets and other programs write them.

use std::net::IpAddr;

use super::syntax::{RouteText, parse_line, parse_route};
use crate::error::{Quoted, Result, fail};
use crate::files::{Line, Lines, uncommented};
use crate::rib::Special;

/// How many lines may stand above a header.
pub(super) const MAX_TITLE_LINES: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Role {
    Prefix,
    Length,
    NextHop,
    Device,
    Mac,
    Metric,
    /// Such as `blackhole`. Other values mean nothing to us.
    Kind,
    /// The next hop, if no column has a better claim.
    Origin,
    Action,
}

/// In lower case, and without spaces or punctuation.
const NAMES: [(Role, &[&str]); 9] = [
    (
        Role::Prefix,
        &[
            "prefix",
            "network",
            "destination",
            "dest",
            "dst",
            "cidr",
            "subnet",
            "route",
            "net",
            "address",
            "addr",
            "ip",
            "ipaddress",
            "ipprefix",
            "networkdestination",
            "key",
        ],
    ),
    (
        Role::Length,
        &[
            "length",
            "len",
            "prefixlength",
            "prefixlen",
            "masklen",
            "masklength",
            "bits",
            "mask",
            "netmask",
            "genmask",
            "subnetmask",
        ],
    ),
    (
        Role::NextHop,
        &[
            "nexthop",
            "nexthopip",
            "nexthopaddress",
            "nexthopid",
            "hop",
            "nh",
            "gateway",
            "gw",
            "via",
        ],
    ),
    (
        Role::Device,
        &[
            "dev",
            "device",
            "interface",
            "iface",
            "if",
            "port",
            "oif",
            "outport",
            "outputport",
            "egress",
        ],
    ),
    (Role::Mac, &["lladdr", "mac", "macaddress"]),
    (Role::Metric, &["metric", "cost"]),
    (Role::Kind, &["type", "kind"]),
    (Role::Origin, &["asn", "as", "origin", "originas", "originasn"]),
    (Role::Action, &["action", "op", "operation", "update", "change", "event"]),
];

fn role_of(name: &str) -> Option<Role> {
    let name: String =
        name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect();
    NAMES.iter().find(|(_, names)| names.contains(&&*name)).map(|known| known.0)
}

/// Without a delimiter, cells are words. A delimiter in double quotes is text.
fn cells(text: &str, delimiter: Option<char>) -> Vec<&str> {
    let Some(delimiter) = delimiter else { return Line::split(text).collect() };
    let mut quoted = false;
    let cells = text.split(|c| {
        quoted ^= c == '"';
        c == delimiter && !quoted
    });
    cells.map(Line::trim).collect()
}

/// Takes the header that `recognise` finds among the first lines, with any title above it.
pub(super) fn take_heading<T>(
    lines: &mut Lines,
    notices: &mut Vec<String>,
    recognise: impl Fn(&str) -> Option<T>,
) -> Option<T> {
    // A line that starts with an address is no title, and nothing after it a header.
    let is_data = |text: &str| {
        Line::split(text)
            .take(2)
            .any(|word| word.contains(['.', ':']) && word.parse::<crate::Prefix>().is_ok())
    };
    let (title, header) = (0..=MAX_TITLE_LINES)
        .map_while(|n| lines.peek(n).filter(|text| !is_data(text)).map(&recognise))
        .enumerate()
        .find_map(|(n, header)| Some((n, header?)))?;
    notices.extend((title > 0).then(|| {
        format!("{}: took the {title} line(s) above the header for a title", lines.name())
    }));
    lines.skip_peeked(title + 1);
    Some(header)
}

pub(super) fn is_update_header(text: &str) -> bool {
    let roles: Vec<_> = Line::split(text).take(2).map(role_of).collect();
    roles == [Some(Role::Action), Some(Role::Prefix)]
}

/// A prefix, a gateway and a device, in that order.
fn gateway_and_device(text: &str) -> Option<[&str; 3]> {
    let words: [&str; 3] = Line::split(text).collect::<Vec<_>>().try_into().ok()?;
    (words[1].parse::<IpAddr>().is_ok()
        && text.contains([',', ';', '\t'])
        && parse_line(text).is_err())
    .then_some(words)
}

pub(super) fn lacks_only_keywords(text: &str) -> bool {
    gateway_and_device(text).is_some()
}

pub(super) fn route_without_header(text: &str) -> Result<RouteText> {
    match gateway_and_device(text) {
        Some([prefix, gateway, device]) if is_no_gateway(gateway) => {
            parse_route([prefix, "dev", device].into_iter())
        }
        Some([prefix, gateway, device]) => {
            parse_route([prefix, "via", gateway, "dev", device].into_iter())
        }
        None => parse_line(text),
    }
}

fn is_no_gateway(cell: &str) -> bool {
    ["", "*", "-", "0.0.0.0", "::", "[::]"].contains(&cell) || cell.eq_ignore_ascii_case("on-link")
}

pub(super) struct Columns {
    delimiter: Option<char>,
    names: Vec<String>,
    roles: Vec<Option<Role>>,
}

impl Columns {
    /// `None` unless the line names a column of prefixes or addresses, and is no sentence.
    pub fn from_header(text: &str) -> Option<Self> {
        let delimiter = ['\t', ';', ',', '|']
            .into_iter()
            .max_by_key(|&c| text.matches(c).count())
            .filter(|&c| text.contains(c));
        let joined = text.to_lowercase().replace("next hop", "nexthop");
        let names: Vec<String> = cells(&joined, delimiter).into_iter().map(String::from).collect();
        let mut roles: Vec<_> = names.iter().map(|name| role_of(name)).collect();
        for n in 0..roles.len() {
            // Beside a column of addresses, these hold their lengths.
            if ["cidr", "subnet"].contains(&&*names[n]) && roles[..n].contains(&Some(Role::Prefix))
            {
                roles[n] = Some(Role::Length);
            }
            roles[n] = roles[n].filter(|role| !roles[..n].contains(&Some(*role)));
        }
        let unknown: Vec<usize> =
            (0..names.len()).filter(|&n| roles[n].is_none() && !names[n].is_empty()).collect();
        let known = roles.iter().flatten().count();
        if !roles.contains(&Some(Role::Prefix)) || (delimiter.is_none() && unknown.len() >= known) {
            return None;
        }
        if !roles.iter().any(|role| matches!(role, Some(Role::NextHop | Role::Device))) {
            let origin = roles.iter().position(|&role| role == Some(Role::Origin));
            origin.into_iter().for_each(|column| roles[column] = Some(Role::NextHop));
        }
        Some(Self { delimiter, names, roles })
    }

    pub fn is_header(&self, text: &str) -> bool {
        !text.contains(|c: char| c.is_ascii_digit())
            && Self::from_header(text).is_some_and(|other| other.names == self.names)
    }

    pub fn notice(&self, file: &str) -> Option<String> {
        let unused = self.names.iter().zip(&self.roles).filter(|(name, role)| {
            !name.is_empty() && matches!(role, None | Some(Role::Origin | Role::Action))
        });
        let unused: Vec<String> = unused.map(|(name, _)| Quoted(name).to_string()).collect();
        (!unused.is_empty())
            .then(|| format!("{file}: these columns are not used: {}", unused.join(", ")))
    }

    /// Gives the cell of each role, or an empty one.
    fn row<'a>(&self, text: &'a str) -> Result<impl Fn(Role) -> &'a str + use<'a, '_>> {
        let is_closed = |text: &str| text.matches('"').count().is_multiple_of(2);
        let start = uncommented(text);
        // A `#` starts a comment only after a blank, in the last cell or past it.
        let is_comment = self.delimiter.is_none()
            || (start.ends_with([' ', '\t', ',', ';'])
                && is_closed(start)
                && cells(start, self.delimiter).len() >= self.names.len());
        let text = if is_comment { start } else { text };
        if !is_closed(text) {
            fail!("a quote is not closed; a cell cannot go on in the next line");
        }
        let cells = cells(text, self.delimiter);
        if let Some(extra) = cells.iter().skip(self.names.len()).find(|cell| !cell.is_empty()) {
            fail!("{} is past the {} columns of the header", Quoted(extra), self.names.len());
        }
        Ok(move |role| {
            self.roles
                .iter()
                .zip(&cells)
                .find(|cell| *cell.0 == Some(role))
                .map_or("", |cell| *cell.1)
        })
    }

    pub fn address<'a>(&self, text: &'a str) -> Result<&'a str> {
        Ok(self.row(text)?(Role::Prefix))
    }

    pub fn route(&self, text: &str) -> Result<RouteText> {
        // Under a header of words, a next hop may still be several.
        if self.delimiter.is_none()
            && matches!(self.roles[..], [Some(Role::Prefix), Some(Role::NextHop | Role::Device)])
        {
            return parse_line(uncommented(text));
        }
        let cell = self.row(text)?;
        let (prefix, hop, device) = (cell(Role::Prefix), cell(Role::NextHop), cell(Role::Device));
        let mut line = match cell(Role::Length).trim_start_matches('/') {
            _ if prefix.is_empty() => fail!("the prefix is missing"),
            length
                if length.is_empty()
                    || prefix.contains('/')
                    || prefix.eq_ignore_ascii_case("default") =>
            {
                prefix.to_owned()
            }
            length => format!("{prefix}/{length}"),
        };
        if let Some(special) = Special::named(cell(Role::Kind)).filter(|_| is_no_gateway(hop)) {
            return parse_line(&format!("{} {line}", special.keyword()));
        }
        let has = |role| self.roles.contains(&Some(role));
        let alone = !(has(Role::NextHop) && has(Role::Device)) && cell(Role::Mac).is_empty();
        let is_gateway = hop.parse::<crate::Address>().is_ok() && hop.contains(['.', ':']);
        let parts = [
            (
                if is_gateway && !alone { "via" } else { "" },
                if !alone && is_no_gateway(hop) { "" } else { hop },
            ),
            (if alone { "" } else { "dev" }, device),
            ("lladdr", cell(Role::Mac)),
            ("metric", cell(Role::Metric)),
        ];
        for (keyword, value) in parts.into_iter().filter(|part| !part.1.is_empty()) {
            line.extend([" ", keyword, " ", value]);
        }
        parse_line(&line)
    }
}
