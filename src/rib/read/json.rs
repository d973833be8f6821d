//! Goes through a JSON listing one item at a time, so that no file can fill the memory.

use std::cell::Cell;
use std::io::{self, Read};

use serde::de::{Deserializer as _, Error as _, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use crate::error::{Error, Place, Result};
use crate::files::Lines;

const MAX_ITEM_BYTES: usize = 1 << 20;

pub(super) fn of_another_kind() -> Error {
    Error::new(
        "this JSON is not read: only that of `ip -j route` and of FRR's `show ip route json` is; `jq -r` can make a line of each prefix",
    )
}

/// A string or a number, as its text.
pub(super) fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    }
}

pub(super) fn weight(path: &Value) -> Result<u32> {
    super::route::weight(text_of(&path["weight"]).as_deref())
}

/// Fails once one item has taken too many bytes.
struct ItemReader<'a> {
    lines: &'a mut Lines,
    item_bytes: &'a Cell<usize>,
}

impl Read for ItemReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.lines.unread(1).map_err(io::Error::other)?.read(buffer)?;
        self.lines.consume(size);
        if self.item_bytes.replace(self.item_bytes.get() + size) > MAX_ITEM_BYTES {
            let cause = format!("a route is past the limit of {MAX_ITEM_BYTES} bytes");
            return Err(io::Error::other(cause));
        }
        Ok(size)
    }
}

/// Takes each element of a list, or each value of an object, as it is read.
struct ItemVisitor<'a>(&'a mut dyn FnMut(Value) -> Result<()>);

impl<'de> Visitor<'de> for ItemVisitor<'_> {
    type Value = ();

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a listing of routes")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element()? {
            self.0(item).map_err(A::Error::custom)?;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while let Some((IgnoredAny, item)) = items.next_entry()? {
            self.0(item).map_err(A::Error::custom)?;
        }
        Ok(())
    }
}

/// Listings may follow each other, as when both families are saved. Items are numbered like lines.
pub(super) fn read_items(
    mut lines: Lines,
    mut take: impl FnMut(&Value, u64) -> Result<()>,
) -> Result<()> {
    let name = &lines.name().to_owned();
    let item_bytes = Cell::new(0);
    let mut number = 0;
    let mut failure = None;
    loop {
        // Blanks and byte-order marks stand between listings.
        match lines.unread(1).at(name)?.first() {
            None => return Ok(()),
            Some(b' ' | b'\t' | b'\r' | b'\n' | 0xef | 0xbb | 0xbf)
                if item_bytes.get() < MAX_ITEM_BYTES =>
            {
                item_bytes.set(item_bytes.get() + 1);
                lines.consume(1);
                continue;
            }
            Some(_) => {}
        }
        let mut visit = |item: Value| {
            number += 1;
            item_bytes.set(0);
            take(&item, number).inspect_err(|error| failure = Some(error.clone()))
        };
        let source = ItemReader { lines: &mut lines, item_bytes: &item_bytes };
        let read =
            serde_json::Deserializer::from_reader(source).deserialize_any(ItemVisitor(&mut visit));
        read.map_err(|error| failure.take().unwrap_or_else(|| Error::new(error).at(name)))?;
    }
}
