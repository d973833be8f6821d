//! The data plane: from tables, a burst and the time to a verdict on each frame. It does no I/O.
//!
//! [`DataPlane::parse`] comes before the lookup and [`DataPlane::route`] after it. Both work a
//! family at a time, and leave whatever is not the common case to the slow path.

use super::adjacency::{Adjacency, Rewrite};
use super::burst::Burst;
use super::parse::{ParseSummary, is_damaged, parse_all, transit};
use super::slow_path::{SlowPath, plain_check};
use super::tables::Tables;
use super::verdict::Verdict;
use crate::addr::Family;
use crate::cpu::with_isa;
use crate::lookup::Lookups;
use crate::port::Frames;
use crate::wire::{DropReason, ethernet, ipv4};

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct PlaneOptions {
    /// A live router has a slow path, and leaves trailers off. A replay has none, and keeps them.
    pub live: bool,
    /// A replay takes packets that their sender left to its network card to finish.
    pub accept_offloaded: bool,
    pub ecmp_seed: u64,
}

/// How many packets of a replay were not as they would be on a wire.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct CaptureAnomalies {
    /// The capture has only their start.
    pub cut_short: u64,
    /// Their sender left them to its network card to finish.
    pub offloaded: u64,
}

pub(super) struct DataPlane {
    rules: PlaneOptions,
    pub slow_path: SlowPath,
}

impl DataPlane {
    pub fn new(rules: PlaneOptions) -> Self {
        Self { rules, slow_path: SlowPath::new(rules.ecmp_seed) }
    }

    /// Checks each frame, and puts the addresses to look up in `lookups`.
    #[inline]
    pub fn parse(
        &self,
        tables: &Tables,
        burst: &mut Burst,
        lookups: &mut Lookups,
    ) -> CaptureAnomalies {
        let ParseSummary { refused, odd } =
            with_isa!(tables.fib.options().simd, |isa| parse_all(isa, burst, lookups));
        burst.irregular = refused || odd;
        if tables.machine.follows_kernel {
            plain_check::ask_for_sources(burst, lookups);
        }
        match odd && !self.rules.live {
            true => self.review(burst, lookups),
            false => CaptureAnomalies::default(),
        }
    }

    /// Finds the anomalies of a capture, and lets offloaded packets through if the rules say so.
    fn review(&self, burst: &mut Burst, lookups: &mut Lookups) -> CaptureAnomalies {
        let Frames { frames, buffer, .. } = &mut burst.frames;
        let mut found = CaptureAnomalies::default();
        for (position, (frame, verdict)) in (0..).zip(frames.iter().zip(&mut burst.verdicts)) {
            found.cut_short += u64::from(!frame.is_whole());
            if is_damaged(*verdict)
                && let Ok((ethernet::IPV4, offset)) = ethernet::payload(frame.captured(buffer))
                && let Some((header_len, destination)) =
                    ipv4::validate_offloaded(frame.captured(buffer).skip(offset))
            {
                found.offloaded += 1;
                match destination {
                    _ if !self.rules.accept_offloaded => {}
                    Err(reason) => *verdict = reason.into(),
                    Ok(destination) => {
                        ipv4::fill_checksum(&mut frame.bytes_mut(buffer)[offset..][..header_len]);
                        lookups.ipv4.keys.push(destination);
                        burst.transits[Family::Ipv4 as usize]
                            .push(transit(position, frame, offset, 0));
                    }
                }
            }
        }
        found
    }

    /// Gives each packet its verdict, and rewrites those that leave. `now` is on the workers' clock.
    #[inline]
    pub fn route(&mut self, tables: &Tables, burst: &mut Burst, lookups: &Lookups, now: u64) {
        if !self.rules.live {
            self.route_all::<false>(tables, burst, lookups);
            return;
        }
        plain_check::mark_exceptions(tables, burst, lookups);
        if !self.route_all::<true>(tables, burst, lookups) || burst.irregular {
            self.slow_path.finish(tables, burst, lookups, now);
        }
    }

    /// Returns whether every packet in transit is on its way.
    #[inline(never)]
    fn route_all<const LIVE: bool>(
        &self,
        tables: &Tables,
        burst: &mut Burst,
        lookups: &Lookups,
    ) -> bool {
        self.route_family::<LIVE>(Family::Ipv4, tables, burst, lookups)
            & self.route_family::<LIVE>(Family::Ipv6, tables, burst, lookups)
            & self.route_family::<LIVE>(Family::NewIp, tables, burst, lookups)
    }

    /// A packet that is not forwarded is left as it came.
    #[inline(always)]
    fn route_family<const LIVE: bool>(
        &self,
        family: Family,
        tables: &Tables,
        burst: &mut Burst,
        lookups: &Lookups,
    ) -> bool {
        let upcoming = burst.frames.upcoming.filter(|_| !LIVE);
        let frames = &mut burst.frames.frames[..];
        let buffer = &mut burst.frames.buffer[..];
        let verdicts = &mut burst.verdicts[..frames.len()];
        let adjacencies = &tables.adjacencies[..];
        let mut all_left = true;
        for (&transit, &hop) in
            burst.transits[family as usize].iter().zip(lookups.hops()[family as usize])
        {
            if let Some(upcoming) = upcoming {
                upcoming.fetch_bytes(transit.frame.into());
            }
            let adjacency = &adjacencies[hop as usize];
            if let Adjacency::Single(path @ Rewrite { unresolved: None, .. }) = adjacency
                && family != Family::NewIp
                && (transit.offset, transit.exceptional) == (ethernet::HEADER as u8, false)
                && (!LIVE || transit.len - ethernet::HEADER as u32 <= path.mtu[family as usize])
                && let Some(head) = transit.head_mut(buffer)
                && !transit.expires(family, head)
            {
                transit.rewrite(family, head, &path.header);
                if LIVE {
                    frames[usize::from(transit.frame)].trim(transit.len as usize);
                }
                verdicts[usize::from(transit.frame)] = Verdict::Forward(path.port);
                continue;
            }
            let frame = &mut frames[usize::from(transit.frame)];
            let bytes = frame.bytes_mut(buffer);
            let path = adjacency.choose(bytes, self.rules.ecmp_seed);
            // A tag may make a frame seem too long, which the slow path sorts out.
            let needs_slow_path = |path: &Rewrite| {
                let longest = ethernet::HEADER + path.mtu[family as usize] as usize;
                transit.exceptional || transit.len as usize > longest
            };
            verdicts[usize::from(transit.frame)] = match path {
                Err(verdict) => verdict,
                Ok(path) if path.unresolved.is_some() => Verdict::Waiting(path.port),
                // As in Linux, a missing route is reported before an expired TTL.
                Ok(_) if transit.expires(family, bytes) => DropReason::TtlExpired.into(),
                Ok(path) if LIVE && needs_slow_path(path) => Verdict::Waiting(path.port),
                Ok(path) => {
                    transit.rewrite(family, bytes, &path.header);
                    if family == Family::NewIp {
                        frame.trim_and_pad(buffer, transit.len as usize);
                    } else if LIVE {
                        frame.trim(transit.len as usize);
                    }
                    verdicts[usize::from(transit.frame)] = Verdict::Forward(path.port);
                    continue;
                }
            };
            all_left = false;
        }
        all_left
    }
}
