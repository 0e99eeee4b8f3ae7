//! Carrying out an order: every node checks the version, one commit puts it in force, and every node says so.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::time::{sleep, sleep_until, timeout};

use super::checker::{Checked, Checker};
use super::depot::Depot;
use super::exchange::Exchange;
use super::installer::Installer;
use super::plan::{Order, Plan, ShipError};
use super::report::{NodeReport, Proposal, encode};
use super::roster::Roster;
use crate::engine::catalog::Catalog;
use crate::model::release::{MAX_PUSHED, Release, Releases, check_name};
use crate::model::{ColdStart, Digest, random_u64};
use crate::policy::{Binary, check_start};
use crate::redis::Board;

/// Besides the time to compile, a node has this long to answer.
const TIME_TO_ANSWER: Duration = Duration::from_secs(15);
/// Redis may lose a proposal, so it is posted again this often.
const REPOST_INTERVAL: Duration = Duration::from_secs(1);
const POLL: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(200)];
const MAX_TRIES: usize = 16;

/// Carries out the orders that this node is given.
pub struct Shipper {
    pub depot: Arc<Depot>,
    pub checker: Checker,
    pub installer: Arc<Installer>,
    pub roster: Arc<Roster>,
    pub exchange: Arc<Exchange>,
    pub board: Option<Arc<Board>>,
    pub catalog: Arc<ArcSwap<Catalog>>,
}

/// What an order has done, or would do.
pub struct Shipped {
    pub digest: Option<Digest>,
    /// For a shadow, once it is promoted.
    pub cold: Vec<ColdStart>,
}

/// A version that every node has agreed to.
struct Agreed {
    cold: Vec<ColdStart>,
    nodes: Vec<NodeReport>,
    _own: Option<Checked>,
}

impl Shipper {
    pub async fn ship(
        &self,
        name: &str,
        mut order: Order,
        is_dry_run: bool,
    ) -> Result<Shipped, ShipError> {
        check_name(name).map_err(ShipError::Refused)?;
        if let Order::Push(binary) | Order::PushShadow(binary) = &order {
            check_start(binary.bytes())
                .map_err(|why| ShipError::Refused(format!("the module is refused: {why}")))?;
        }
        for _ in 0..MAX_TRIES {
            let id = format!("{:016x}", random_u64());
            let outcome = self.try_once(&id, name, &mut order, is_dry_run).await;
            if let Some(board) = &self.board {
                _ = board.end_proposal(&id).await;
            }
            if let Some(shipped) = outcome? {
                return Ok(shipped);
            }
        }
        Err(ShipError::Conflict(
            "other changes to the modules kept coming first; try again".to_owned(),
        ))
    }

    /// None if another change has come first.
    async fn try_once(
        &self,
        id: &str,
        name: &str,
        order: &mut Order,
        is_dry_run: bool,
    ) -> Result<Option<Shipped>, ShipError> {
        sleep_until(self.exchange.beat().await?.into()).await;
        let base = self.depot.current();
        self.installer.settle().await;
        let release = self.installer.installed().releases.0.remove(name).unwrap_or_default();
        let nodes = self.roster.census().await.whole()?;
        let plan = order.plan(name, &release, &nodes)?;
        check_room(plan, &release, &base, &nodes)?;
        // If the guard or someone else rolls back first, the next try must not go further back.
        if let Order::RollBack(to) = order {
            *to = plan.digest().map(String::from);
        }

        let agreed = match plan {
            Plan::Shadow(None) => Agreed { cold: Vec::new(), nodes, _own: None },
            _ => {
                let (from, module) = (self.roster.id.clone(), name.to_owned());
                let proposal = Proposal { id: id.to_owned(), from, module, digest: plan.digest() };
                self.gather_votes(&proposal, self.binary_for(plan, name, order).await?).await?
            }
        };
        if !is_dry_run {
            let next =
                plan.apply(name, &release, &agreed.nodes, self.checker.context.clock.shared_now());
            let revisions = next.revisions();
            if !self.exchange.commit(&base, Releases::of(name, next)).await? {
                return Ok(None);
            }
            self.await_installs(name, revisions, plan).await?;
        }
        Ok(Some(Shipped { digest: plan.digest(), cold: agreed.cold }))
    }

    async fn binary_for(
        &self,
        plan: Plan,
        name: &str,
        order: &Order,
    ) -> Result<Option<Binary>, ShipError> {
        let Some(digest) = plan.digest() else { return Ok(None) };
        let at_hand =
            match order {
                Order::Push(binary) | Order::PushShadow(binary) => Some(binary.clone()),
                _ => self.catalog.load().modules.get(name).and_then(|module| {
                    Some(module.shadow.as_ref()?.versions.shadow.binary.clone())
                }),
            };
        if let Some(binary) = at_hand.filter(|binary| binary.digest() == digest) {
            return Ok(Some(binary));
        }
        self.depot.module(digest).await.map(Some).ok_or_else(|| {
            ShipError::Conflict(format!(
                "neither this node nor Redis has a copy of {}; ask a node that has run it, or push it again",
                digest.short()
            ))
        })
    }

    /// All the nodes check at once, and the first refusal ends it.
    async fn gather_votes(
        &self,
        proposal: &Proposal,
        binary: Option<Binary>,
    ) -> Result<Agreed, ShipError> {
        let refusal = |node: &NodeReport, why: &str| {
            ShipError::Refused(format!("{node} refuses the module: {why}"))
        };
        let has_voted = |node: &NodeReport| match node.votes.get(&proposal.id) {
            Some(Err(why)) => Err(refusal(node, why)),
            vote => Ok(vote.is_some() || node.id == proposal.from),
        };
        let others = || self.await_nodes("checked the module, so nothing has changed", has_voted);
        let own = async {
            let checked = self.checker.check(&proposal.module, binary.clone()).await;
            let cold =
                checked.vote.clone().map_err(|why| refusal(&self.roster.own_report(), &why))?;
            Ok((checked, cold))
        };
        let reposting = async {
            loop {
                sleep(REPOST_INTERVAL).await;
                self.post(proposal, binary.as_ref()).await?;
            }
        };
        // A node may have joined while this one compiled.
        let voting = async { Ok((tokio::try_join!(own, others())?.0, others().await?)) };
        self.post(proposal, binary.as_ref()).await?;
        let ((own, cold), nodes) = tokio::select! {
            Err::<(), ShipError>(error) = reposting => Err(error),
            voted = voting => voted,
        }?;
        let votes = nodes.iter().filter_map(|node| node.votes.get(&proposal.id)?.clone().ok());
        let cold = BTreeSet::from_iter(votes.chain([cold]).flatten()).into_iter().collect();
        Ok(Agreed { cold, nodes, _own: Some(own) })
    }

    async fn post(&self, proposal: &Proposal, binary: Option<&Binary>) -> Result<(), ShipError> {
        let Some(board) = &self.board else { return Ok(()) };
        if let Some(binary) = binary {
            board.supply(binary.digest(), binary.bytes()).await?;
        }
        Ok(board.propose(&proposal.id, &encode(proposal)).await?)
    }

    async fn await_installs(
        &self,
        name: &str,
        revisions: [u64; 2],
        plan: Plan,
    ) -> Result<(), ShipError> {
        self.installer.settle().await;
        let has_installed = |node: &NodeReport| {
            let module = node.module(name);
            let is_current =
                module.revisions.into_iter().zip(revisions).all(|(own, wanted)| own >= wanted);
            match module.error.as_ref().filter(|_| is_current && plan != Plan::Shadow(None)) {
                Some(why) => Err(ShipError::Conflict(format!(
                    "the change is made, but {node} reports: {why}"
                ))),
                None => Ok(is_current),
            }
        };
        match self.await_nodes("yet taken up the change, which is made", has_installed).await {
            Err(ShipError::Unavailable(why)) => Err(ShipError::Conflict(format!(
                "the change is made, but the other nodes could not be asked whether they have it: {why}"
            ))),
            outcome => outcome.map(drop),
        }
    }

    /// Until each node that accepts pushes is done, or has fallen silent.
    async fn await_nodes(
        &self,
        what: &str,
        is_done: impl Fn(&NodeReport) -> Result<bool, ShipError>,
    ) -> Result<Vec<NodeReport>, ShipError> {
        let (began, mut late) = (Instant::now(), String::new());
        let polling = async {
            loop {
                let mut nodes = self.roster.census().await.whole()?;
                nodes.retain(|node| node.accepts_pushes);
                let done = nodes.iter().map(&is_done).collect::<Result<Vec<_>, _>>()?;
                let Some(first) = done.iter().position(|is_done| !is_done) else {
                    return Ok(nodes);
                };
                late = nodes[first].to_string();
                sleep((began.elapsed() / 20).clamp(POLL[0], POLL[1])).await;
            }
        };
        let patience = self.checker.context.config.limits.compile_timeout + TIME_TO_ANSWER;
        let outcome = timeout(patience, polling).await;
        outcome.unwrap_or_else(|_| {
            Err(ShipError::Conflict(format!("{late} has not {what}; see its log")))
        })
    }
}

/// Refuses what could not reach every node, or would pass the limit on pushed modules.
fn check_room(
    plan: Plan,
    release: &Release,
    all: &Releases,
    nodes: &[NodeReport],
) -> Result<(), ShipError> {
    if !plan.needs_every_node() {
        return Ok(());
    }
    if let Some(node) = nodes.iter().find(|node| !node.accepts_pushes) {
        return Err(ShipError::Refused(format!(
            "{node} does not accept pushes; set `accept_pushes = true` in its config file, and restart it"
        )));
    }
    if release.is_withdrawn()
        && all.0.values().filter(|release| !release.is_withdrawn()).count() >= MAX_PUSHED
    {
        return Err(ShipError::Refused(format!(
            "a service may have {MAX_PUSHED} pushed modules; withdraw one"
        )));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn past_the_limit_only_a_module_that_is_pushed_already_may_be_pushed() {
        let digest = Some(Binary::new(Vec::new()).digest());
        let (plan, pushed) = (Plan::Shadow(digest), Release { live: digest, ..Release::default() });
        let all = |count: usize| {
            Releases((0..count).map(|name| (name.to_string(), pushed.clone())).collect())
        };
        assert!(check_room(plan, &Release::default(), &all(MAX_PUSHED - 1), &[]).is_ok());
        assert!(check_room(plan, &Release::default(), &all(MAX_PUSHED), &[]).is_err());
        assert!(check_room(plan, &pushed, &all(MAX_PUSHED), &[]).is_ok());
    }
}
