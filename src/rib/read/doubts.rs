//! Readings that the grammar allows, but that the file's writer hardly meant.

use std::net::IpAddr;

use super::range::aligned_bits;
use super::route::RouteText;
use crate::addr::Prefix;
use crate::rib::text::lookalikes::{is_inverse_mask, is_netmask};
use crate::rib::{Action, NextHop};

pub(super) const SEMICOLON: &str =
    "the text after the semicolon may be a comment, but only `#` starts one after a route";

/// What to say about the route's next hop, if that looks like a part of its prefix.
pub(super) fn about_next_hop(route: &RouteText) -> Option<&'static str> {
    let gateway: IpAddr = match route.next_hop.as_ref()? {
        NextHop(Action::Word(word)) if word.contains('/') => {
            let doubt = "the next hop looks like a prefix; a line holds one route";
            return word.parse::<Prefix>().is_ok().then_some(doubt);
        }
        NextHop(Action::Word(word)) if word.contains(['.', ':']) => word.parse().ok()?,
        NextHop(Action::Paths(paths)) => paths[0].gateway?.ip()?,
        _ => return None,
    };
    let (first, _) = route.prefix.as_ref()?.ip_range()?;
    match gateway {
        IpAddr::V4(mask) if is_netmask(mask) => Some("the next hop looks like a netmask"),
        IpAddr::V4(mask) if is_inverse_mask(mask) => {
            Some("the next hop looks like an inverse mask")
        }
        _ if route.may_start_range && aligned_bits(first, gateway) >= Some(2) => Some(
            "the next hop looks like the end of a range; if it is, give `--format ranges` or `--columns first=1,last=2`",
        ),
        _ => None,
    }
}
