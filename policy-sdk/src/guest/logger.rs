//! Sends `log` records and panic messages to the host.

use log::{Level, LevelFilter, Log, Metadata, Record};

use super::bindings::larder::policy::host;

pub fn install() {
    std::panic::set_hook(Box::new(|panic| host::panicked(&panic.to_string())));
    if log::set_logger(&HostLogger).is_ok() {
        log::set_max_level(LevelFilter::Trace);
    }
}

struct HostLogger;

impl Log for HostLogger {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        let level = match record.level() {
            Level::Error => host::Level::Error,
            Level::Warn => host::Level::Warn,
            Level::Info => host::Level::Info,
            Level::Debug => host::Level::Debug,
            Level::Trace => host::Level::Trace,
        };
        host::log(level, &record.args().to_string());
    }

    fn flush(&self) {}
}
