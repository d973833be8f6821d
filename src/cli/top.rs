//! `fibline top`

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, queue};

use super::args::{seconds, up_to};
use super::outcome::CommandResult;
use super::signals::stop_on_signal;
use crate::error::Place;
use crate::files::OutputFile;
use crate::operate::{Client, Request};
use crate::report::{Summary, rates};

/// Watch a running forwarder: rates, drops, stages and latency
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fibline top --interval 0.5")]
pub(super) struct Args {
    /// The forwarder's socket [default: that of `fibline run` in this network namespace]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// The time between views
    #[arg(long, value_name = "TIME", default_value = "1", value_parser = seconds)]
    interval: Duration,
    /// Stop after this many views [default: at q or Ctrl-C; without a terminal, 1]
    #[arg(long, value_name = "N", value_parser = up_to::<u64>(u64::MAX))]
    count: Option<u64>,
}

/// The terminal is put back as it was when this is dropped.
struct Screen;

impl Screen {
    fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self;
        execute!(io::stdout(), EnterAlternateScreen, cursor::Hide).map(|()| screen)
    }

    fn draw(&self, text: &str) -> io::Result<()> {
        let mut out = io::stdout().lock();
        let (width, height) =
            terminal::size().ok().filter(|&(width, _)| width > 0).unwrap_or((80, 24));
        for (row, line) in (0..height).zip(text.lines().chain(std::iter::repeat(""))) {
            queue!(out, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine))?;
            write!(out, "{}", line.chars().take(width.into()).collect::<String>())?;
        }
        out.flush()
    }

    /// Returns whether the user asked to quit.
    fn wait(&self, time: Duration) -> io::Result<bool> {
        let event = event::poll(time)?.then(event::read).transpose()?;
        let Some(Event::Key(key)) = event else { return Ok(false) };
        let is_ctrl_c = (key.code, key.modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL);
        Ok(is_ctrl_c || matches!(key.code, KeyCode::Char('q') | KeyCode::Esc))
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // If the terminal has gone, there is nothing to restore.
        execute!(io::stdout(), cursor::Show, LeaveAlternateScreen).ok();
        terminal::disable_raw_mode().ok();
    }
}

/// Returns false if it is time to quit.
fn pause(screen: Option<&Screen>, time: Duration, stop: &AtomicBool) -> io::Result<bool> {
    let begun = Instant::now();
    while let Some(left) = time.checked_sub(begun.elapsed()) {
        let left = left.min(Duration::from_millis(100));
        match screen {
            Some(screen) if screen.wait(left)? => return Ok(false),
            Some(_) => {}
            None => std::thread::sleep(left),
        }
        if stop.load(Ordering::Relaxed) {
            return Ok(false);
        }
    }
    Ok(true)
}

pub(super) fn run(args: &Args) -> CommandResult {
    let mut client = Client::find(args.socket.as_deref())?;
    let stop = stop_on_signal()?;
    let mut stats = || client.ask::<Summary>(&Request::Stats { reset: false });
    let mut before = stats()?;
    let mut out = OutputFile::stdout()?;
    let screen = io::stdout().is_terminal().then(Screen::enter).transpose().at("the terminal")?;
    screen.iter().try_for_each(|screen| screen.draw(&rates(None, &before))).at("the terminal")?;
    for _ in 0..args.count.unwrap_or(if screen.is_some() { u64::MAX } else { 1 }) {
        if !pause(screen.as_ref(), args.interval, &stop).at("the terminal")? {
            break;
        }
        let now = stats()?;
        match (&screen, rates(Some(&before), &now)) {
            (Some(screen), view) => screen.draw(&view).at("the terminal")?,
            (None, view) => writeln!(out, "{view}").and_then(|()| out.flush())?,
        }
        before = now;
    }
    Ok(())
}
