//! Tables whose columns are set apart by spaces. A heading or a cell may have several words, and a
//! cell may be empty, so counting words is not enough to find a row's cells.

use unicode_width::UnicodeWidthChar;

use crate::error::{Result, fail};
use crate::files::tokens;

const TAB_STOP: usize = 8;

/// One word or several of a line.
#[derive(Clone, Copy, Default)]
pub(super) struct TextSpan {
    /// In columns of a terminal, where some characters take two.
    start: usize,
    end: usize,
    start_byte: usize,
    end_byte: usize,
}

impl TextSpan {
    pub fn text(self, line: &str) -> &str {
        tokens::trim(&line[self.start_byte..self.end_byte])
    }

    fn through(self, last: Self) -> Self {
        Self { end: last.end, end_byte: last.end_byte, ..self }
    }

    fn is_one_space_before(self, next: Self) -> bool {
        self.end + 1 == next.start
    }
}

fn words(line: &str) -> Vec<TextSpan> {
    let mut words: Vec<TextSpan> = Vec::new();
    let mut end = 0;
    for (start_byte, c) in line.char_indices() {
        let start = end;
        end += if c == '\t' { TAB_STOP - start % TAB_STOP } else { c.width().unwrap_or(1) };
        let letter = TextSpan { start, end, start_byte, end_byte: start_byte + c.len_utf8() };
        match words.last_mut() {
            _ if c.is_whitespace() => {}
            Some(word) if word.end == start => *word = word.through(letter),
            _ => words.push(letter),
        }
    }
    words
}

fn is_padded(spans: &[TextSpan]) -> bool {
    spans.windows(2).any(|pair| !pair[0].is_one_space_before(pair[1]))
}

/// Words one space apart are one heading if they are known as one, or if a cell runs under both.
pub(super) fn headings(header: &str, rows: &[String], is_known: fn(&str) -> bool) -> Vec<TextSpan> {
    let mut headings = words(header);
    let rows = if is_padded(&headings) { rows } else { &[] };
    let cells: Vec<TextSpan> = rows.iter().flat_map(|row| words(row)).collect();
    headings.dedup_by(|&mut next, heading| {
        let is_known = |span: TextSpan| is_known(span.text(header));
        let shares_cell =
            cells.iter().any(|cell| cell.start < heading.end && cell.end > heading.end);
        let is_one = heading.is_one_space_before(next)
            && (is_known(heading.through(next))
                || (shares_cell && !(is_known(*heading) && is_known(next))));
        if is_one {
            *heading = heading.through(next);
        }
        is_one
    });
    headings
}

/// `None` unless each cell starts or ends with its heading, and stops short of the next one.
fn by_position(headings: &[TextSpan], words: &[TextSpan]) -> Option<Vec<TextSpan>> {
    let mut cells: Vec<TextSpan> = Vec::new();
    for &word in words {
        let mut later = headings[cells.len()..].iter();
        match later.position(|heading| heading.start == word.start || heading.end == word.end) {
            Some(empty) => {
                cells.extend(std::iter::repeat_n(TextSpan::default(), empty).chain([word]));
            }
            None => {
                let cell = cells.last_mut().filter(|cell| cell.is_one_space_before(word))?;
                *cell = cell.through(word);
            }
        }
        if headings.get(cells.len()).is_some_and(|next| word.end > next.start) {
            return None;
        }
    }
    Some(cells)
}

/// The cells of a row of tabs as they stand under the header on a screen, if they line up.
pub(super) fn cells_on_screen<'a>(header: &str, line: &'a str) -> Option<Vec<&'a str>> {
    let headings = words(header).into_iter().fold(Vec::new(), |mut spans: Vec<TextSpan>, word| {
        match spans.last_mut().filter(|_| !header[..word.start_byte].ends_with('\t')) {
            Some(heading) => *heading = heading.through(word),
            None => spans.push(word),
        }
        spans
    });
    Some(by_position(&headings, &words(line))?.iter().map(|cell| cell.text(line)).collect())
}

/// A row that does not line up is read only if it has a word for each heading, and no gap that
/// could be an empty cell.
pub(super) fn cells<'a>(headings: &[TextSpan], line: &'a str) -> Result<Vec<&'a str>> {
    let is_aligned = is_padded(headings);
    let last_start = headings.last().filter(|_| is_aligned).map_or(usize::MAX, |last| last.start);
    let mut words = words(line);
    let comment = words.iter().enumerate().position(|(n, word)| {
        word.text(line).starts_with('#') && (n >= headings.len() || word.start >= last_start)
    });
    words.truncate(comment.unwrap_or(words.len()));
    let has_empty_cell = || {
        let is_blank = |heading: &TextSpan| {
            words.iter().all(|word| word.end <= heading.start || word.start >= heading.end)
        };
        is_aligned && is_padded(&words) && headings.iter().any(is_blank)
    };
    let cells = match by_position(headings, &words).filter(|_| is_aligned) {
        Some(cells) => cells,
        None if words.len() == headings.len() && !has_empty_cell() => words,
        None => fail!(
            "the row does not line up with the {} headings; start each cell under its heading, or put commas between them",
            headings.len()
        ),
    };
    Ok(cells.iter().map(|cell| cell.text(line)).collect())
}
