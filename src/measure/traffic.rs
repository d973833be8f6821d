//! Where a tester's frames come from: a generator, or captures.

use std::fmt;
use std::str::FromStr;

use super::templates::Templates;
use crate::addr::Address;
use crate::error::{Error, Result, fail};
use crate::generate::udp_frame_from;
use crate::port::capture::Captures;
use crate::wire::ethernet;

/// Seven small frames, four middling and one large, spread evenly.
const IMIX: [usize; 12] = [60, 590, 60, 60, 590, 60, 1514, 60, 590, 60, 590, 60];
/// A burst ends with the last template, so there are enough of them for a whole one.
const FEWEST_TEMPLATES: usize = 256;
const LONGEST_FRAME: usize = 16_384;

/// Those of RFC 2544 section 9.1, less the check sequence.
pub(crate) const RFC_2544_SIZES: [usize; 7] = [60, 124, 252, 508, 1020, 1276, 1514];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FrameSize {
    Fixed(usize),
    Imix,
}

impl FromStr for FrameSize {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.parse() {
            Ok(bytes @ ethernet::MIN_FRAME..=LONGEST_FRAME) => Ok(Self::Fixed(bytes)),
            _ if text.eq_ignore_ascii_case("imix") => Ok(Self::Imix),
            _ => fail!("expected `imix`, or from {} to {LONGEST_FRAME} bytes", ethernet::MIN_FRAME),
        }
    }
}

impl fmt::Display for FrameSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(bytes) => bytes.fmt(f),
            Self::Imix => f.write_str("imix"),
        }
    }
}

pub(crate) enum FlowDestinations {
    /// The flows take these in turn, and differ in their source ports.
    Hosts(Vec<Address>),
    /// One for each flow.
    Drawn(Vec<Address>),
}

/// Makes UDP frames.
pub(crate) struct Generator {
    /// The first of each family is used. A family that has none gets made-up sources.
    pub sources: Vec<Address>,
    pub destinations: FlowDestinations,
    pub flows: usize,
}

impl Generator {
    pub fn templates(&self, size: FrameSize, longest: usize) -> Result<Templates> {
        let sizes = match &size {
            FrameSize::Fixed(bytes) => std::slice::from_ref(bytes),
            FrameSize::Imix => &IMIX,
        };
        let (FlowDestinations::Hosts(addresses) | FlowDestinations::Drawn(addresses)) =
            &self.destinations;
        let flows = self.flows.max(addresses.len());
        let mut templates = Templates::default();
        // Every host gets a whole round of the sizes.
        let hosts =
            if let FlowDestinations::Hosts(hosts) = &self.destinations { hosts.len() } else { 1 };
        for n in 0..flows.max(FEWEST_TEMPLATES).next_multiple_of(hosts * sizes.len()) {
            let destination = &addresses[n % addresses.len()];
            let size = sizes[n / hosts % sizes.len()];
            let source = self.sources.iter().find(|source| source.family() == destination.family());
            let frame = udp_frame_from(source.copied(), destination, (n % flows) as u64, size, 0);
            if !templates.push(frame, 0, longest)? {
                fail!(
                    "frames of {size} bytes do not fit the sending port, whose MTU allows {longest}"
                );
            }
        }
        templates.learning_frames = hosts as u64;
        Ok(templates)
    }
}

/// Returns the captures' packets, and warnings. What the snap length cut off is sent as zeros.
pub(crate) fn from_captures(
    captures: &Captures,
    longest: usize,
) -> Result<(Templates, Vec<String>)> {
    let mut templates = Templates::default();
    let mut first_time = None;
    let mut left_out = 0u64;
    let mut pushed = Ok(true);
    let mut warnings = captures.read(|packet| {
        let Some(packet) = packet else { return true };
        let time = packet.frame.time;
        let mut frame = packet.bytes.to_vec();
        frame.resize((packet.frame.wire_len as usize).min(2 * LONGEST_FRAME), 0);
        let since_first = time.saturating_sub(first_time.unwrap_or(time));
        pushed = templates.push(frame, since_first, longest.min(LONGEST_FRAME));
        match pushed {
            Ok(true) => first_time = first_time.or(Some(time)),
            _ => left_out += 1,
        }
        pushed.is_ok()
    })?;
    pushed?;
    if templates.len() == 0 {
        fail!("the capture has no IPv4, IPv6 or New IP packet that fits the sending port");
    }
    if left_out > 0 {
        warnings.push(format!(
            "{left_out} of the capture's frames are left out: they are malformed, neither IP nor New IP, or too long for the sending port"
        ));
    }
    Ok((templates, warnings))
}
