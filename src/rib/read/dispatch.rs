//! Hands a file to the reader of its format.

use super::collect::Loader;
use super::options::Format;
use super::route::RouteText;
use super::source::Source;
use super::{bgp, bird, frr, ip_json, net_tools, ranges, table, text, updates};
use crate::error::Result;
use crate::files::Input;
use crate::rib::Routes;

impl Loader<'_> {
    pub fn read(&mut self, input: Input) -> Result<()> {
        let options = self.options;
        let name = input.name.clone();
        let source = Source::recognise(input, options)?;
        let mut file = self.begin(&name);
        if options.peer.is_some()
            && !matches!(source, Source::Mrt(_) | Source::Text(Format::Bgpdump, _))
        {
            file.notices().push(format!("{name} is no BGP dump, so --peer does not apply to it"));
        }
        file.is_listing =
            matches!(source, Source::Text(Format::IpRoute | Format::IpJson | Format::NetTools, _));
        match source {
            Source::Text(Format::NetTools, lines) => net_tools::read(lines, &mut file)?,
            Source::Text(Format::Frr, lines) => frr::read(lines, &mut file)?,
            Source::Text(Format::FrrJson, lines) => frr::read_json(lines, &mut file)?,
            Source::Text(Format::Bird, lines) => bird::read(lines, &mut file)?,
            Source::Text(Format::Ranges, lines) => ranges::read(lines, &mut file)?,
            Source::Text(Format::Csv, lines) => {
                table::read(lines, options.columns.as_deref(), &mut file)?;
            }
            Source::Text(Format::IpJson, lines) => ip_json::read(lines, &mut file)?,
            Source::Text(Format::Updates, lines) => {
                let mut routes = Routes::new();
                let all = updates::read_lines(lines, &mut routes, options, file.notices())?;
                all.iter().for_each(|update| routes.apply(update));
                let mut left = routes.iter();
                left.try_for_each(|(prefix, hop)| {
                    file.accept(Ok(RouteText::of(prefix, routes.next_hop(hop).cloned())), 0)
                })?;
            }
            Source::Mrt(_) | Source::Text(Format::Bgpdump, _) => {
                for (prefix, gateway) in bgp::read(source, options, file.notices(), None)? {
                    let route = RouteText::of(prefix, Some(bgp::next_hop(gateway)));
                    file.add(route, 0).map_err(|error| error.at(&name))?;
                }
            }
            Source::Text(format, lines) => text::read(format, lines, &mut file, &|_| false)?,
        }
        file.close()
    }
}
