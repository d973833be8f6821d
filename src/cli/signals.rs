//! Ending a command in good order on a signal.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;
use signal_hook::iterator::Signals;

use crate::cpu::spawn;
use crate::error::{Place, Result};

/// `timeout` signals both its child and the child's process group, which is one request to stop.
const SAME_REQUEST: Duration = Duration::from_millis(500);

/// From now on SIGINT and SIGTERM set this flag, and one that comes later ends the process.
pub(super) fn stop_on_signal() -> Result<Arc<AtomicBool>> {
    const FAILURE: &str = "cannot handle signals";
    let stop = Arc::new(AtomicBool::new(false));
    let was_asked = Arc::new(AtomicBool::new(false));
    let mut signals = Signals::new([SIGINT, SIGTERM]).at(FAILURE)?;
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, was_asked.clone()).at(FAILURE)?;
        flag::register(signal, stop.clone()).at(FAILURE)?;
    }
    spawn("signals", move || {
        signals.forever().next();
        std::thread::sleep(SAME_REQUEST);
        was_asked.store(true, Ordering::SeqCst);
        Ok(())
    })?;
    Ok(stop)
}
