//! Pooled connections to one file, used off the I/O threads.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::{Connection, Error, ErrorCode, InterruptHandle, OpenFlags};
use tokio::sync::Semaphore;

use crate::origin::contract::Outcome;
use crate::origin::{Fault, OriginError};

const MAX_CONNECTIONS: usize = 8;
const TIME_TO_WAIT_FOR_LOCKS: Duration = Duration::from_secs(5);

pub struct Database {
    path: PathBuf,
    idle: Mutex<Vec<Connection>>,
    turns: Arc<Semaphore>,
}

/// Interrupts the work of a caller that has stopped waiting for it.
#[derive(Default)]
struct Interrupter(Arc<Mutex<Option<InterruptHandle>>>);

impl Drop for Interrupter {
    fn drop(&mut self) {
        self.0.lock().iter().for_each(InterruptHandle::interrupt);
    }
}

impl Database {
    pub fn new(path: &Path) -> Arc<Self> {
        Arc::new(Self {
            path: path.to_owned(),
            idle: Mutex::default(),
            turns: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
        })
    }

    pub fn name(&self) -> String {
        format!("sqlite {}", self.path.display())
    }

    /// Never creates the file: a wrong path is to be named, and not taken for an empty database.
    pub fn open(&self) -> Outcome<Connection> {
        let connection = Connection::open_with_flags(
            &self.path,
            OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
        )?;
        connection.busy_timeout(TIME_TO_WAIT_FOR_LOCKS)?;
        Ok(connection)
    }

    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Connection) -> Outcome<T> + Send + 'static,
    ) -> Outcome<T> {
        let (turn, interrupter) =
            (self.turns.clone().acquire_owned().await, Interrupter::default());
        let (database, running) = (self.clone(), interrupter.0.clone());
        let working = tokio::task::spawn_blocking(move || {
            let (_turn, idle) = (turn, database.idle.lock().pop());
            let mut connection = idle.map_or_else(|| database.open(), Ok)?;
            *running.lock() = Some(connection.get_interrupt_handle());
            let outcome = work(&mut connection);
            *running.lock() = None;
            database.idle.lock().push(connection);
            outcome
        });
        working.await.unwrap_or_else(|error| Err(Fault::Uncertain.because(error.to_string())))
    }
}

impl From<Error> for OriginError {
    fn from(error: Error) -> Self {
        let fault = match error.sqlite_error_code() {
            Some(ErrorCode::ConstraintViolation) => Fault::Rejected,
            Some(ErrorCode::TypeMismatch | ErrorCode::TooBig) => Fault::Invalid,
            Some(
                ErrorCode::CannotOpen
                | ErrorCode::NotADatabase
                | ErrorCode::ReadOnly
                | ErrorCode::Unknown,
            )
            | None => Fault::Misconfigured,
            Some(_) => Fault::Failed,
        };
        fault.because(format!("SQLite says: {error}"))
    }
}
