//! Keeps the catalog in step with the policies folder and the config file, on a thread of its own.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::{join, join_all};
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::active_modules::{ActiveModules, Misfit, Refusals};
use super::connections::Connections;
use super::report;
use crate::config::{Occasion, Progress, Sources, WatchedCertificate, WatchedConfig};
use crate::engine::cache::{Cache, FirstAttempts};
use crate::engine::catalog::{Catalog, Problem};
use crate::engine::commit::{Notice, Reach};
use crate::engine::node::Node;
use crate::model::{Change, Clock, Restore, Selection, StartError, Strength};
use crate::origin::{Origins, create_demo_database};
use crate::policy::{Folder, FolderWatch, Sandbox, module_name};
use crate::snapshot::Stores;

/// Covers changes that raise no event, such as to a symbolic link's target.
const POLL: Duration = Duration::from_millis(250);
const TIME_FOR_FIRST_ATTEMPTS: Duration = Duration::from_secs(2);
const POLL_WHILE_SETTLING: Duration = Duration::from_millis(10);

/// Watches the files, and puts each new catalog in force.
pub struct Reloader {
    pub node: Arc<Node>,
    pub catalog: Arc<ArcSwap<Catalog>>,
    folder: Folder,
    config: WatchedConfig,
    certificate: WatchedCertificate,
    origins: Connections,
    /// The jobs of the caches that are serving.
    tasks: Vec<AbortOnDropHandle<Option<()>>>,
    active: ActiveModules,
}

/// Asks the reloading thread to look now. The thread ends once this is dropped.
pub struct ReloaderHandle {
    wake: SyncSender<()>,
    requests: mpsc::UnboundedSender<(Occasion, oneshot::Sender<()>)>,
}

impl ReloaderHandle {
    pub async fn reload(&self, occasion: Occasion) {
        let (done, is_done) = oneshot::channel();
        _ = self.requests.send((occasion, done));
        _ = self.wake.try_send(());
        _ = is_done.await;
    }
}

impl Reloader {
    /// Compiles what is in the folder now. A bad module is reported, but bad settings are fatal.
    pub fn new(
        sources: Sources,
        clock: Clock,
        stores: Stores,
    ) -> Result<(Self, Refusals), StartError> {
        let checks = !sources.skips_origin_checks;
        let config = WatchedConfig::load(sources).map_err(StartError::new)?;
        let node = Arc::new(Node::new(config.current.node.clone(), clock)?);
        let limits = Arc::new(node.context.config.limits.clone());
        if config.current.caches.demo {
            create_demo_database(&node.context.config.demo_database()).map_err(StartError::new)?;
        }
        let origins = Connections::new(
            Origins::new(limits.clone()).map_err(StartError::new)?,
            stores,
            node.context.clone(),
            node.redis.is_some(),
            checks,
        );
        let sandbox = Sandbox::new(
            config.current.caches.trial.is_none().then_some(&*node.context.config.data_dir),
            limits,
        )
        .map_err(StartError::new)?;
        let mut folder = Folder::new(node.context.config.policies.clone(), sandbox);
        folder.scan_at_start(&config.current.policy_settings);

        let mut active =
            ActiveModules { modules: Default::default(), config: config.current.caches.clone() };
        let refusals = active.update(&folder.files, &config.current.caches, &origins);
        if let Some(misfit) =
            refusals.modules.values().find(|misfit| matches!(misfit, Misfit::Settings { .. }))
        {
            return Err(StartError::new(misfit));
        }
        Ok((
            Self {
                node,
                catalog: Arc::default(),
                tasks: Vec::new(),
                folder,
                certificate: WatchedCertificate::load(config.current.node.security.tls.as_ref()),
                config,
                origins,
                active,
            },
            refusals,
        ))
    }

    /// The catalog that a start would put in force.
    pub fn unpublished(&self, refusals: &Refusals) -> Result<Catalog, StartError> {
        let catalog = self.successor(&Catalog::default(), refusals)?;
        self.warn_of_slips(&catalog);
        Ok(catalog)
    }

    fn successor(&self, old: &Catalog, refusals: &Refusals) -> Result<Catalog, StartError> {
        let next = old.successor(
            self.active.validated_caches(&self.origins).map_err(StartError::new)?,
            self.active.modules.values().cloned().collect(),
            self.problems(refusals),
            &self.config.current.node.security,
            self.certificate.current.clone(),
            &self.node,
        );
        Ok(next.with_default(self.active.config.resp_default_cache.clone()))
    }

    /// Puts the first catalog in force, and goes on in the background.
    pub fn start(mut self, first: &Refusals) -> Result<ReloaderHandle, StartError> {
        self.config.watch();
        self.publish(first);
        let (wake, woken) = sync_channel(1);
        let (requests, mut requested) = mpsc::unbounded_channel();
        let supervisor = self.node.context.supervisor.clone();
        let mut watch = FolderWatch::new(self.folder.path.clone(), wake.clone());
        std::thread::Builder::new()
            .name("larder-reload".to_owned())
            .spawn(move || {
                // A run that has panicked may have read a change, and not put it in force.
                let mut is_restart = false;
                supervisor.keep_blocking("reloading", || {
                    if std::mem::replace(&mut is_restart, true) {
                        self.apply();
                    }
                    self.run(&mut watch, &woken, &mut requested);
                });
            })
            .map_err(|error| StartError::new(format!("cannot start a thread: {error}")))?;
        Ok(ReloaderHandle { wake, requests })
    }

    fn run(
        &mut self,
        watch: &mut FolderWatch,
        woken: &Receiver<()>,
        requested: &mut mpsc::UnboundedReceiver<(Occasion, oneshot::Sender<()>)>,
    ) {
        let mut waiting = Vec::new();
        while !requested.is_closed() {
            waiting.extend(std::iter::from_fn(|| requested.try_recv().ok()));
            watch.renew();
            let occasion = if waiting.iter().any(|(occasion, _)| *occasion == Occasion::Request) {
                Occasion::Request
            } else {
                Occasion::Routine
            };
            let files = [
                self.config.scan(occasion),
                self.certificate.scan(self.config.current.node.security.tls.as_ref()),
            ];
            if self.folder.scan(&self.config.current.policy_settings)
                || files.contains(&Progress::Read)
            {
                self.apply();
            }
            if self.folder.is_settling || files.contains(&Progress::Settling) {
                std::thread::sleep(POLL_WHILE_SETTLING);
            } else {
                waiting.drain(..).for_each(|(_, done)| _ = done.send(()));
                _ = woken.recv_timeout(POLL);
            }
        }
    }

    fn apply(&mut self) {
        let refusals =
            self.active.update(&self.folder.files, &self.config.current.caches, &self.origins);
        self.publish(&refusals);
    }

    fn publish(&mut self, refusals: &Refusals) {
        let old = self.catalog.load_full();
        // The active set holds only what has passed the checks.
        let Ok(new) = self.successor(&old, refusals).map(Arc::new) else { return };
        // Before, so that the new version finds nothing old; after, for what came in between.
        let ended: Vec<_> = old.ended_by(&new).cloned().collect();
        self.empty(&ended);
        let registered = self.node.redis.clone().and_then(|redis| {
            let tables = new.tables();
            self.node.context.wait_for(async move { redis.registry.register(&tables).await })
        });
        let behind = new.caches().filter(|cache| cache.writes_behind());
        self.node.replay.attend_to(behind.map(|cache| cache.spec.name.clone()).collect());
        let reach = Reach::new(new.caches().map(|cache| cache.tiers.clone()));
        self.node.committer.replace_reach(reach, || self.catalog.store(new.clone()));
        if let (Some(redis), Some(Err(_))) = (&self.node.redis, registered) {
            // It may have come back since, and been given the old tables.
            redis.registry.request();
        }
        self.empty(&ended);
        self.restart_tasks(&old, &new);
        report::changes(&old, &new);
        self.warn_of_slips(&new);
        drop((old, ended));
        self.origins.close_unused();
    }

    fn restart_tasks(&mut self, old: &Catalog, new: &Catalog) {
        self.tasks.clear();
        let (mut first_attempts, mut restores) = (Vec::new(), Vec::new());
        for cache in new.caches() {
            if old.get(&cache.spec.name).is_ok_and(|old| old.index_version != cache.index_version) {
                cache.tiers.fill_in_indexes();
            }
            let started = Arc::new(FirstAttempts::default());
            first_attempts.push(started.clone());
            if cache
                .settings
                .snapshot
                .as_ref()
                .is_some_and(|snapshot| snapshot.restore == Restore::Blocking)
            {
                restores.push(started.clone());
            }
            self.tasks.push(AbortOnDropHandle::new(
                self.node.context.spawn(cache.clone().run_workers(started)),
            ));
        }
        let is_start = old.caches().next().is_none();
        self.node.context.wait_for(async move {
            _ = tokio::time::timeout(
                TIME_FOR_FIRST_ATTEMPTS,
                join_all(
                    first_attempts
                        .iter()
                        .map(|started| join(started.feed.wait(), started.write_behind.wait())),
                ),
            )
            .await;
            join_all(restores.iter().filter(|_| is_start).map(|started| started.restore.wait()))
                .await;
        });
    }

    /// What Redis cannot do now is replayed once it is back.
    fn empty(&self, caches: &[Arc<Cache>]) {
        if let Some(redis) = self.node.redis.clone() {
            let tables: Vec<_> = caches
                .iter()
                .filter_map(|cache| Some(cache.tiers.table.as_ref()?.name.clone()))
                .collect();
            self.node.context.wait_for(async move { _ = redis.invalidator.discard(tables).await });
        }
        for cache in caches {
            cache.tiers.journal.note_own(&Selection::all(), None);
            cache.tiers.clear_memory();
            if let Some(snapshotter) = cache.snapshotter.clone() {
                self.node.context.spawn(async move { snapshotter.close(false).await });
            }
            let (selection, change) = (Selection::all(), Change::Invalidation(Strength::Hard));
            _ = self.node.committer.journal.log(Notice::Changed {
                cache: cache.spec.clone(),
                selection,
                change,
            });
        }
    }

    fn problems(&self, refusals: &Refusals) -> Vec<Problem> {
        let problem = |file: &str, error: String| Problem { file: file.to_owned(), error };
        let modules = self.folder.files.iter().filter_map(|(name, file)| {
            let refusal = || refusals.modules.get(name).map(Misfit::to_string);
            Some(problem(name, file.module.as_ref().err().cloned().or_else(refusal)?))
        });
        let folder = self
            .folder
            .error
            .clone()
            .map(|error| problem(&self.folder.path.to_string_lossy(), error));
        let config =
            self.config.error.clone().or_else(|| refusals.config.as_ref().map(Misfit::to_string));
        modules
            .chain(folder)
            .chain(config.map(|error| problem(&self.config.name(), error)))
            .chain(
                self.certificate
                    .error
                    .clone()
                    .map(|error| problem(&self.certificate.name(), error)),
            )
            .collect()
    }

    fn warn_of_slips(&self, new: &Catalog) {
        let modules = self.folder.files.keys().map(|file| module_name(file));
        report::unused_settings(
            self.config.current.policy_settings.keys(),
            &Vec::from_iter(modules),
        );
        report::slips_in_caches(&self.active.config, new);
    }
}
