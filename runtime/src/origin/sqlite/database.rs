//! Pooled connections to one file, used off the I/O threads.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rusqlite::{Connection, Error, ErrorCode, InterruptHandle, OpenFlags};
use tokio::sync::Semaphore;

use crate::origin::contract::Outcome;
use crate::origin::{Fault, OriginError};

const MAX_CONNECTIONS: usize = 8;
const TIME_TO_WAIT_FOR_LOCKS: Duration = Duration::from_secs(5);

pub struct Database {
    path: PathBuf,
    idle: Mutex<Idle>,
    turns: Arc<Semaphore>,
}

/// The connections that are not in use, and the file that they have open.
#[derive(Default)]
struct Idle {
    file: Option<FileId>,
    /// That file's write-ahead log.
    wal: Option<FileId>,
    connections: Vec<Connection>,
}

/// Tells a file from another that has taken its name.
#[derive(Clone, Copy, PartialEq, Hash)]
pub struct FileId {
    device: u64,
    inode: u64,
    created: Option<SystemTime>,
}

impl FileId {
    fn of(path: &Path) -> Option<Self> {
        path.metadata().ok().map(|found| Self {
            device: found.dev(),
            inode: found.ino(),
            created: found.created().ok(),
        })
    }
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

    /// A connection to the file that now has the name.
    fn take(&self) -> Outcome<(Connection, FileId)> {
        let missing = || {
            Fault::Misconfigured.because(format!(
                "SQLite says: unable to open database file {}",
                self.path.display()
            ))
        };
        let (mut idle, file) = (self.idle.lock(), FileId::of(&self.path).ok_or_else(missing)?);
        if idle.file != Some(file) {
            self.refuse_wal_of_another(&idle)?;
            *idle = Idle { file: Some(file), ..Idle::default() };
        }
        let connection = idle.connections.pop();
        drop(idle);
        Ok((connection.map_or_else(|| self.open(), Ok)?, file))
    }

    fn give_back(&self, connection: Connection, file: FileId) {
        let mut idle = self.idle.lock();
        if idle.file == Some(file) {
            idle.wal = idle.wal.or_else(|| FileId::of(&self.wal()));
            idle.connections.push(connection);
        }
    }

    /// SQLite would lay the pages of the old file's log over the new file.
    fn refuse_wal_of_another(&self, idle: &Idle) -> Outcome<()> {
        let (wal, replaced) = (
            self.wal(),
            self.path.metadata().map_or((0, 0), |file| (file.ctime(), file.ctime_nsec())),
        );
        let is_left = wal
            .metadata()
            .is_ok_and(|log| log.len() > 0 && (log.mtime(), log.mtime_nsec()) <= replaced);
        if is_left && idle.wal.is_some() && idle.wal == FileId::of(&wal) {
            return Err(Fault::Misconfigured.because(format!("{} is of the file that was replaced, and would corrupt the new one; delete it, and the `-shm` file", wal.display())));
        }
        Ok(())
    }

    fn wal(&self) -> PathBuf {
        let mut name =
            self.path.canonicalize().unwrap_or_else(|_| self.path.clone()).into_os_string();
        name.push("-wal");
        name.into()
    }

    /// The work is also told which file it has.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Connection, FileId) -> Outcome<T> + Send + 'static,
    ) -> Outcome<T> {
        let (turn, interrupter) =
            (self.turns.clone().acquire_owned().await, Interrupter::default());
        let (database, running) = (self.clone(), interrupter.0.clone());
        let working = tokio::task::spawn_blocking(move || {
            let (_turn, (mut connection, file)) = (turn, database.take()?);
            *running.lock() = Some(connection.get_interrupt_handle());
            let outcome = work(&mut connection, file);
            *running.lock() = None;
            database.give_back(connection, file);
            if FileId::of(&database.path) != Some(file) {
                return Err(Fault::Uncertain
                    .because("the database's file was replaced meanwhile; try again"));
            }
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
