//! `--take-over`: the new router's requests to the old one.

use std::cell::OnceCell;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashSet;
use serde::Deserialize;
use serde_json::Value;

use crate::control::{FirstRoutes, ListedPort, Origin, Predecessor, RouteSource, StaticState};
use crate::error::{Place, Result};
use crate::operate::{Client, Request, RouteLine};

const REFUSAL: &str = "the running router cannot hand over";
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
struct PortList {
    ports: Vec<ListedPort>,
}

#[derive(Deserialize)]
struct RouteListTrailer {
    #[serde(default, rename = "static")]
    state: StaticState,
}

pub(super) struct OldRouter {
    /// The connection that carried the hand-over request. It closes when the old router exits.
    connection: Rc<OnceCell<Client>>,
    static_routes: Vec<RouteLine>,
    state: StaticState,
}

impl OldRouter {
    pub fn has_ended(&self) -> bool {
        self.connection.get().is_none_or(Client::has_hung_up)
    }

    /// Adds its static routes to ours. Our `--routes` replace its files' routes, and its `ctl` changes stay.
    pub fn carry_routes_over(&mut self, routes: &mut FirstRoutes, has_files: bool) -> Result<()> {
        let StaticState { loaded_by, changed, lans, .. } = std::mem::take(&mut self.state);
        let mut changed: HashSet<String> = changed.into_iter().collect();
        let keeps_loaded = !has_files || loaded_by == RouteSource::Ctl;
        for RouteLine { prefix, next_hop, .. } in std::mem::take(&mut self.static_routes) {
            if changed.remove(&prefix) {
                routes.changes.push((prefix.parse()?, Some(next_hop.parse().at(&prefix)?)));
            } else if keeps_loaded && !lans.contains(&prefix) {
                routes.loaded.insert(prefix.parse()?, next_hop.parse().at(&prefix)?)?;
                routes.source = loaded_by;
            }
        }
        for deleted in changed {
            routes.changes.push((deleted.parse()?, None));
        }
        Ok(())
    }
}

/// `None` if no router is at the control socket.
pub(super) fn find(socket: Option<&Path>) -> Result<Option<(Predecessor, OldRouter)>> {
    let socket = socket.map(Path::to_owned);
    let connect = move || {
        let mut client = Client::connect(socket.as_deref()).ok()?;
        client.timeout = ANSWER_TIMEOUT;
        Some(client)
    };
    let Some(mut client) = connect() else { return Ok(None) };
    let PortList { ports } = client.ask(&Request::PortList {}).at(REFUSAL)?;
    let mut static_routes = Vec::new();
    let listed = client.ask_for_items(&Request::RouteList {}, |route: RouteLine| {
        static_routes.extend(Some(route).filter(|route| route.origin == Origin::Static));
        Ok(())
    });
    let RouteListTrailer { state } = listed.at(REFUSAL)?;
    let StaticState { serial, protocol, .. } = state;
    let old = OldRouter { connection: Rc::default(), static_routes, state };
    let connection = old.connection.clone();
    // A connection that stayed idle while the tables were built may have been closed, so this is a new one.
    let request_hand_over = move || {
        let Some(mut client) = connect() else { return Ok(None) };
        match client.ask::<Value>(&Request::HandOver { serial }) {
            Ok(reply) => {
                connection.get_or_init(|| client);
                Ok(reply["until"].as_u64())
            }
            Err(_) if connect().is_none() => Ok(None),
            Err(error) => Err(error).at(REFUSAL),
        }
    };
    let ports = ports.into_iter().map(|port| port.name).collect();
    Ok(Some((Predecessor { ports, protocol, request_hand_over: Box::new(request_hand_over) }, old)))
}
