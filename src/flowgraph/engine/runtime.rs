//! A FutureSDR runtime that opens no socket and heeds no stray configuration.

use std::sync::OnceLock;

use futuresdr::runtime::scheduler::SmolScheduler;
use futuresdr::runtime::{Runtime, config};

use crate::{Error, Result};

pub(super) fn runtime(threads: usize) -> Result<Runtime<SmolScheduler>> {
    static CONFIGURED: OnceLock<Result<()>> = OnceLock::new();
    CONFIGURED.get_or_init(configure).clone()?;
    Ok(Runtime::with_scheduler(SmolScheduler::new(threads, false)))
}

/// Settles FutureSDR's configuration.
fn configure() -> Result<()> {
    // Without a subscriber, FutureSDR installs one that logs to standard output.
    let _ = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(tracing::Level::WARN)
        .try_init();
    // Its first use reads ./config.toml, and may panic on another program's. It has no way to skip
    // that, so it is made from a folder that has none.
    let here = std::env::current_dir().ok().filter(|here| here.join("config.toml").exists());
    let away = here
        .as_ref()
        .and_then(|here| here.ancestors().find(|folder| !folder.join("config.toml").exists()));
    if let Some(away) = away {
        let _ = std::env::set_current_dir(away);
    }
    let configured = super::guarded(|| {
        config::set("ctrlport_enable", false);
        config::set("queue_size", 8192);
        config::set("stack_size", 16 << 20);
        Ok(())
    });
    if let Some(here) = here {
        std::env::set_current_dir(&here).map_err(|error| {
            Error::failed(format!("cannot return to {}: {error}", here.display()))
        })?;
    }
    configured.map_err(|_| {
        Error::invalid("FutureSDR cannot read its own settings; unset the FUTURESDR_ variables, and check ~/.config/futuresdr/config.toml")
    })
}
