//! `fibline diff`: two stored results side by side.

use std::fmt;
use std::io::Read;
use std::path::Path;

use serde::Serialize;
use serde_json::{Map, Value, json};

use super::Sheet;
use super::figures::{self, SPREAD};
use crate::error::{Place, Result, fail};
use crate::files::Input;

const MAX_RESULT_BYTES: u64 = 64 << 20;

/// What a command printed with `--json`.
pub(crate) struct StoredResult {
    pub(super) name: String,
    pub(super) value: Value,
}

impl StoredResult {
    pub fn read(path: &Path) -> Result<Self> {
        let Input { name, bytes, .. } = Input::open(path)?;
        let mut text = Vec::new();
        // PowerShell saves a command's output as UTF-16, with a byte order mark.
        let decoded = encoding_rs_io::DecodeReaderBytesBuilder::new().strip_bom(true).build(bytes);
        if decoded.take(MAX_RESULT_BYTES).read_to_end(&mut text).at(&name)? as u64
            == MAX_RESULT_BYTES
        {
            fail!("{name}: the file is past the limit of {MAX_RESULT_BYTES} bytes");
        }
        let value: Value =
            serde_json::from_slice(&text).at(format_args!("{name} is not one --json result"))?;
        if !value.is_object() {
            fail!("{name} is not a --json result, which is an object");
        }
        Ok(Self { name, value })
    }

    fn figure(&self, path: &[String]) -> Value {
        let found = figures::at(&self.value, path);
        match path {
            _ if figures::lacks_samples(&self.value, path) => Value::Null,
            // A result leaves out the reasons for which nothing was dropped.
            [dropped, _] if dropped == "dropped" && self.value[dropped].is_object() => {
                found.cloned().unwrap_or(0.into())
            }
            _ => found.cloned().unwrap_or_default(),
        }
    }

    /// The least and the greatest, if there were several runs.
    fn range(&self, path: &[String]) -> Option<(f64, f64)> {
        let spread = figures::at(&self.value[SPREAD], path)?;
        let range = spread["min"].as_f64().zip(spread["max"].as_f64());
        range.filter(|_| self.value["repeat"].as_u64().is_some_and(|runs| runs > 1))
    }
}

#[derive(Serialize)]
struct Row {
    #[serde(skip)]
    key: String,
    old: Value,
    new: Value,
    change_percent: Option<f64>,
    /// Whether the ranges of the two have no value in common. It is unknown without repeats.
    exceeds_spread: Option<bool>,
}

impl Row {
    fn new(path: &[String], results: &[StoredResult; 2]) -> Self {
        let [old, new] = results.each_ref().map(|own| own.figure(path));
        let numbers = old.as_f64().zip(new.as_f64());
        let ranges = results.each_ref().map(|own| own.range(path));
        let exceeds_spread = numbers.filter(|_| ranges != [None; 2]).map(|(old, new)| {
            let (old, new) = (ranges[0].unwrap_or((old, old)), ranges[1].unwrap_or((new, new)));
            old.1 < new.0 || new.1 < old.0
        });
        let change = |(old, new): (f64, f64)| match old == new {
            true => Some(0.0),
            false => Some(100.0 * (new - old) / old.abs()).filter(|change| change.is_finite()),
        };
        Self {
            key: path.join("."),
            old,
            new,
            change_percent: numbers.and_then(change),
            exceeds_spread,
        }
    }

    fn cells(&self) -> Vec<String> {
        let shown = |value: &Value| match (value, value.as_f64()) {
            (_, Some(figure)) => figures::shown(&self.key, figure),
            (Value::String(text), _) => text.clone(),
            (Value::Null, _) => "-".into(),
            _ => value.to_string(),
        };
        let change = self.change_percent.filter(|_| self.old != self.new);
        let verdict = match self.exceeds_spread.filter(|_| self.old != self.new) {
            Some(true) => "exceeds the spread",
            Some(false) => "within the spread",
            None => "",
        };
        let change = change.map_or(String::new(), |change| format!("{change:+.1}%"));
        vec![self.key.clone(), shown(&self.old), shown(&self.new), change, verdict.into()]
    }
}

pub(crate) struct Difference {
    /// The old one, then the new one.
    pub(super) results: [StoredResult; 2],
    rows: Vec<Row>,
}

impl Difference {
    pub fn between(results: [StoredResult; 2]) -> Result<Self> {
        let paths = figures::all_leaves(results.iter().map(|own| &own.value));
        let rows: Vec<Row> = paths.iter().map(|path| Row::new(path, &results)).collect();
        if !rows.iter().any(|row| row.old.is_number() && row.new.is_number()) {
            fail!("{} and {} have no figure in common", results[0].name, results[1].name);
        }
        Ok(Self { results, rows })
    }

    pub(super) fn sheet(&self) -> Sheet {
        let is_blank = |value: &Value| value.is_null() || *value == 0;
        let telling = self.rows.iter().filter(|row| {
            figures::suits_a_table(&row.key) && !(is_blank(&row.old) && is_blank(&row.new))
        });
        let [old, new] = self.results.each_ref().map(|own| own.name.as_str());
        Sheet::new(&["figure", old, new, "change", ""], 1, telling.map(Row::cells))
    }

    pub(super) fn verdict(&self) -> String {
        let is_headline = |row: &&Row| {
            row.key.ends_with("per_second")
                || row.key.ends_with("latency_ns.p50")
                || row.key.ends_with("latency_ns.p99")
                || row.key == "lost"
        };
        let beyond =
            self.rows.iter().filter(is_headline).filter(|row| row.exceeds_spread == Some(true));
        let beyond: Vec<&str> = beyond.map(|row| row.key.as_str()).collect();
        match beyond[..] {
            _ if self.rows.iter().all(|row| row.exceeds_spread.is_none()) => {
                "Neither result has a spread, so a change cannot be told from noise. Measure with --repeat N.".into()
            }
            [] => "Rates, loss, p50 and p99 are all within the spread.".into(),
            _ => format!("The difference exceeds the spread in {}.", beyond.join(", ")),
        }
    }
}

impl Serialize for Difference {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let rows: Map<_, _> = self.rows.iter().map(|row| (row.key.clone(), json!(row))).collect();
        let [old, new] = self.results.each_ref().map(|own| &own.name);
        json!({"old": old, "new": new, "figures": rows}).serialize(serializer)
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n\n{}", self.sheet(), self.verdict())
    }
}
