//! Route, update and key files in every format (`docs/route-files.md`).

mod bgp;
mod bird;
mod collect;
mod dispatch;
mod doubts;
mod foreign;
mod frr;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gather;
mod headings;
mod ip_json;
mod json;
mod keys;
mod mrt;
mod net_tools;
mod objects;
mod options;
mod paths;
mod range;
mod ranges;
mod recognise;
mod rows;
#[cfg(any(test, fuzzing))]
mod samples;
mod sightings;
mod source;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod updates;

use std::path::PathBuf;

use super::Routes;
use super::text::{route, syntax};
use crate::error::{Result, fail};
use crate::files::Input;
pub(crate) use collect::Loader;
pub(crate) use headings::ColumnChoice;
pub(crate) use keys::{KeyReader, STRAY_NEWIP};
pub(crate) use options::{Format, ReadOptions};
pub(crate) use updates::read_updates;

/// The table of these files, and what the user should know about how it was read.
pub(crate) fn load_files(
    paths: &[PathBuf],
    options: &ReadOptions,
) -> Result<(Routes, Vec<String>)> {
    let mut loader = Loader::new(options);
    paths.iter().try_for_each(|path| loader.read(Input::open_showing_progress(path)?))?;
    Ok(loader.finish())
}

/// One line in our syntax. A bare `default` gives two routes.
pub(crate) fn read_one_route(text: &str, needs_next_hop: bool) -> Result<Routes> {
    let route = syntax::parse_line(text)?;
    if let Some(why) = route.passed_over {
        fail!("{why}");
    }
    if needs_next_hop && route.next_hop.is_none() && route.object.is_none() {
        fail!("the next hop is missing");
    }
    let options = ReadOptions::default();
    let mut loader = Loader::new(&options);
    let mut file = loader.begin("");
    file.accept(Ok(route), 1)?;
    file.close()?;
    Ok(loader.finish().0)
}
