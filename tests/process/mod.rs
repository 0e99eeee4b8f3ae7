//! A process that goes on: through trouble with its log or its tasks, and through changes to its files.

mod compiled;
mod log;
mod settings;
mod slips;
mod tasks;
