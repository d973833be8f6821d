//! The JSON of `ip -j route` and `ip -j nexthop`.

use serde_json::Value;

use super::attributes::is_main_or_local_table;
use super::json::{self, text_of};
use super::loader::RouteFile;
use super::objects::{GroupMember, NextHopObject};
use super::route::{
    HAS_SELECTOR_OR_ENCAP, ListedPath, MULTICAST, OTHER_TABLE, Preference, RouteText, metric, mtu,
    parse_id,
};
use super::syntax::RouteType;
use crate::addr::Family;
use crate::error::{Place, Quoted, Result, fail};
use crate::files::Lines;
use crate::rib::Special;

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn has(item: &Value, key: &str) -> bool {
    item.get(key).is_some()
}

fn listed_path(path: &Value) -> Result<ListedPath> {
    if has(path, "encap") {
        return Ok(ListedPath::Skipped(HAS_SELECTOR_OR_ENCAP));
    }
    let gateway = path["gateway"].as_str().or(path["via"]["host"].as_str());
    ListedPath::new(gateway, path["dev"].as_str(), json::weight(path)?)
}

fn object(item: &Value) -> Result<(u32, NextHopObject)> {
    let id = |item: &Value| parse_id(&text_of(&item["id"]).unwrap_or_default());
    let member = |item: &Value| Ok(GroupMember { id: id(item)?, weight: json::weight(item)? });
    let object = if has(item, "group") {
        NextHopObject::Group(items(&item["group"]).map(member).collect::<Result<_>>()?)
    } else if has(item, "blackhole") {
        NextHopObject::One(ListedPath::Special(Special::Blackhole))
    } else {
        NextHopObject::One(listed_path(item)?)
    };
    Ok((id(item)?, object))
}

fn route(item: &Value) -> Result<RouteText> {
    let Some(destination) = item["dst"].as_str() else { return Err(json::of_another_kind()) };
    if text_of(&item["table"]).is_some_and(|table| !is_main_or_local_table(&table)) {
        return Ok(RouteText::skipped(OTHER_TABLE));
    }
    if ["from", "tos", "encap"].iter().any(|key| has(item, key)) {
        return Ok(RouteText::skipped(HAS_SELECTOR_OR_ENCAP));
    }
    let paths: Vec<&Value> = match has(item, "nexthops") {
        true => items(&item["nexthops"]).collect(),
        false => {
            [item].into_iter().filter(|path| has(path, "dev") || has(path, "gateway")).collect()
        }
    };
    let mut route = RouteText::to(destination)?;
    // The kernel gives every IPv6 route a preference. A gateway of another family is called `via`.
    let has_ipv6_gateway =
        paths.iter().any(|path| path["gateway"].as_str().is_some_and(|text| text.contains(':')));
    let is_ipv6 = has(item, "pref") || has_ipv6_gateway;
    route.set_default_family(Some(if is_ipv6 { Family::Ipv6 } else { Family::Ipv4 }));
    route.preference = Preference::named(&text_of(&item["pref"]).unwrap_or_default());
    route.metric = text_of(&item["metric"]).map_or(Ok(0), |word| metric(&word))?;
    if let Some(word) = items(&item["metrics"]).find_map(|metrics| text_of(&metrics["mtu"])) {
        route.mtu = mtu(&word)?;
    }
    let kind = text_of(&item["type"]).unwrap_or("unicast".into());
    match RouteType::named(&kind).or(RouteType::numbered(&kind)) {
        None => fail!("{} is not a type of route", Quoted(&kind)),
        Some(RouteType::Multicast) => Ok(RouteText::skipped(MULTICAST)),
        Some(RouteType::Special(special)) => Ok(route.with_special(special)),
        Some(RouteType::Unicast) if paths.is_empty() => {
            route.object = text_of(&item["nhid"]).as_deref().map(parse_id).transpose()?;
            Ok(route)
        }
        Some(RouteType::Unicast) => {
            let alive = paths.into_iter().filter(|path| items(&path["flags"]).all(|f| f != "dead"));
            route.with_paths(alive.map(listed_path).collect::<Result<Vec<_>>>()?)
        }
    }
}

pub(super) fn read(lines: Lines, file: &mut RouteFile) -> Result<()> {
    json::read_items(lines, |item, number| {
        if has(item, "id") && !has(item, "dst") {
            return file.accept_object(object(item), number);
        }
        if let Some(info) = item.get("nh_info") {
            file.accept_object(object(info), number)?;
        }
        file.accept(route(item).at(format_args!("route {number}")), number)
    })
}
