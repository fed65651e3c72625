//! How well each node serves, and whether it has become worse.
//!
//! A [`witness`] is one vantage point at one node, and its [`reading`] is what became of its queries. For each
//! [`symptom`], [`suspicion`] weighs the readings of a node's witnesses against their past and their other
//! services, and adds the runs up. [`presence`] follows the nodes that leave. [`memory`] is what the next run needs.

mod memory;
mod presence;
mod reading;
mod suspicion;
mod symptom;
mod usual;
mod witness;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

pub(super) use self::memory::Memory;
pub(super) use self::presence::Presence;
pub(super) use self::reading::Reading;
pub(super) use self::suspicion::{Limits, Standing, Suspicion};
use self::suspicion::{Odds, Testimony};
pub(crate) use self::symptom::Symptom;
use self::usual::Usual;
pub(super) use self::witness::{OtherServices, Witness, results_of};
use crate::discovery::vetting::{Context, Seen};
use crate::model::{Tally, Time, VantagePoint, group_by};

/// A node that loses this share of its queries is as good as down.
const LOSS_OF_AN_OUTAGE: f64 = 0.75;

/// What one run shows of one service.
pub(super) struct Health<'a> {
    /// In the order of the vantage points.
    pub(super) witnesses: Vec<Witness<'a>>,
    pub(super) cases: Vec<Case<'a>>,
    /// By node, for those that are gone or have lately been.
    pub(super) presence: BTreeMap<&'a str, Presence>,
    /// The nodes that answered anybody.
    pub(super) reached: BTreeSet<&'a str>,
    pub(super) earlier: &'a Memory,
    pub(super) limits: Limits,
    time: Option<Time>,
}

/// One symptom at one node.
pub(super) struct Case<'a> {
    pub(super) node: &'a str,
    pub(super) symptom: Symptom,
    /// Indices into [`Health::witnesses`] of those that could show it, each with its trials.
    pub(super) trials: Vec<(usize, Tally)>,
    pub(super) standing: Standing,
    pub(super) suspicion: Option<Suspicion>,
}

impl<'a> Health<'a> {
    pub(super) fn of(
        context: &'a Context<'a>,
        seen: &'a [Seen<'a>],
        memories: &'a BTreeMap<IpAddr, Memory>,
        others: &OtherServices<'_>,
    ) -> Self {
        let earlier = memories
            .get(&context.service.address)
            .unwrap_or(Memory::blank());
        let witnesses = Witness::all(context, seen, earlier);
        let time = seen.iter().filter_map(|seen| seen.time).max();
        let limits = Limits::of(context.nodes.len(), earlier.is_monitored);
        let reached = seen.iter().filter_map(Seen::node_name).collect();
        let mut health = Self {
            presence: BTreeMap::new(),
            cases: Vec::new(),
            witnesses,
            reached,
            earlier,
            limits,
            time,
        };
        health.follow_presence();
        for symptom in Symptom::ALL {
            let cases = health.judge(symptom, |witness| {
                others.of_witness(witness, symptom, context, memories)
            });
            health.cases.extend(cases);
        }
        health
    }

    fn follow_presence(&mut self) {
        let homeless = self.witnesses.iter().filter_map(|witness| {
            let home = witness
                .home()
                .filter(|home| !home.is_empty() && !self.reached.contains(home))?;
            Some((home, witness))
        });
        let mut by_home = group_by(homeless);
        for node in self.earlier.presence.keys() {
            by_home.entry(node).or_default();
        }
        for (node, own) in by_home {
            // Those that get no answer show an outage, and not a withdrawal.
            let movers: Vec<_> = own
                .iter()
                .filter(|one| one.node != node && one.reading.is_answered())
                .collect();
            let is_most = 2 * movers.len() > own.len();
            let movers = movers
                .iter()
                .filter(|_| is_most)
                .map(|one| one.point.clone())
                .collect();
            let earlier = self.earlier.presence.get(node);
            let presence = Presence::follow(
                earlier.filter(|one| !self.has_only_strays(node, one)),
                self.reached.contains(node),
                movers,
                (self.earlier.time, self.time),
                &self.limits,
            );
            self.presence
                .extend(presence.map(|presence| (node, presence)));
        }
    }

    /// Whether a node that was gone is reached again, but not by those that left it. A node at the edge of many
    /// catchments is seen by one vantage point now and another then, and has never been away.
    fn has_only_strays(&self, node: &str, presence: &Presence) -> bool {
        let has_returned =
            |one: &&Witness<'_>| one.node == node && presence.points.contains(one.point);
        let are_most_back =
            || 2 * self.witnesses.iter().filter(has_returned).count() >= presence.points.len();
        presence.is_gone && !presence.is_flapping && self.reached.contains(node) && !are_most_back()
    }

    /// One case for each node. `elsewhere` gives the odds that a witness has the symptom with other services.
    fn judge(&self, symptom: Symptom, elsewhere: impl Fn(&Witness<'_>) -> Odds) -> Vec<Case<'a>> {
        let by_node = group_by(
            self.witnesses
                .iter()
                .enumerate()
                .filter_map(|(index, witness)| {
                    let trials = symptom.trials(&witness.reading, witness.usual_ms())?;
                    Some((witness.accused_of(symptom), (index, trials)))
                }),
        );
        let open = |(node, trials)| Case {
            node,
            symptom,
            trials,
            standing: Standing::Sound,
            suspicion: None,
        };
        let mut cases: Vec<_> = by_node.into_iter().map(open).collect();
        let all: Tally = cases.iter().map(Case::tally).sum();
        let mut heard: Vec<_> = cases
            .iter()
            .map(|case| self.hear(case, all, &elsewhere))
            .collect();
        let asked = cases.iter().map(|case| case.trials.len()).sum();
        Testimony::share_bad_days(
            heard
                .iter_mut()
                .flatten()
                .map(|(_, testimony)| testimony)
                .collect(),
            asked,
        );
        for (case, testimonies) in cases
            .iter_mut()
            .zip(heard)
            .filter(|(_, heard)| !heard.is_empty())
        {
            let earlier = self.earlier.suspicion(case.node, symptom);
            case.suspicion = Suspicion::follow(earlier, &testimonies, case.tally(), self.time);
            if let Some(suspicion) = &mut case.suspicion {
                case.standing = suspicion.judge(&self.limits, symptom == Symptom::Slow);
            }
        }
        cases
    }

    /// Nobody is heard if no trial has failed and nothing is suspected. `all` has the trials at all nodes.
    fn hear(
        &self,
        case: &Case<'_>,
        all: Tally,
        elsewhere: impl Fn(&Witness<'_>) -> Odds,
    ) -> Vec<(&'a VantagePoint, Testimony)> {
        let own = case.tally();
        if own.failed == 0 && self.earlier.suspicion(case.node, case.symptom).is_none() {
            return Vec::new();
        }
        let at_other_nodes = Tally::new(all.failed - own.failed, all.all - own.all);
        let testify = |&(index, _): &(usize, Tally)| {
            let witness = &self.witnesses[index];
            let here = witness.odds(case.symptom, at_other_nodes)?;
            let is_suspect = here.iter().any(|&odds| odds > 0.0);
            Some((
                witness.point,
                Testimony::new(
                    here,
                    if is_suspect {
                        elsewhere(witness)
                    } else {
                        Odds::default()
                    },
                ),
            ))
        };
        case.trials.iter().filter_map(testify).collect()
    }

    /// The witnesses that show a case's symptom, and do not show it for other services too.
    pub(super) fn affected(&self, case: &Case<'_>) -> Vec<&Witness<'a>> {
        let witnesses = case.trials.iter().map(|&(index, _)| &self.witnesses[index]);
        let agrees = |witness: &&Witness<'_>| {
            case.suspicion
                .as_ref()
                .is_some_and(|one| one.is_backed_by(witness.point))
        };
        witnesses.filter(agrees).collect()
    }

    /// The vantage points of the nodes that surely have a symptom, and still answer a good part of its trials.
    pub(super) fn points_at_nodes_with(&self, symptom: Symptom) -> BTreeSet<&'a VantagePoint> {
        let has_it = |case: &&Case<'_>| {
            case.symptom == symptom
                && case.standing == Standing::Faulty
                && case.tally().failed_share() < Some(LOSS_OF_AN_OUTAGE)
        };
        let nodes: BTreeSet<_> = self
            .cases
            .iter()
            .filter(has_it)
            .map(|case| case.node)
            .collect();
        let own = self.witnesses.iter().filter(|one| nodes.contains(one.node));
        own.map(|one| one.point).collect()
    }

    /// What the next run is to know. Nothing is learned from a witness that `has_other_fault`. What an
    /// `accepted` node shows now is normal from now on.
    pub(super) fn memory(
        &self,
        is_monitored: bool,
        has_other_fault: impl Fn(&Witness<'_>) -> bool,
        accepted: &BTreeSet<&str>,
    ) -> Memory {
        let mut memory = Memory {
            is_monitored,
            time: self.time,
            ..self.earlier.clone()
        };
        let mut lessons = vec![[None; Symptom::ALL.len()]; self.witnesses.len()];
        let mut keeps_its_path = vec![false; self.witnesses.len()];
        for case in &self.cases {
            let affected = self.affected(case);
            let is_explained =
                2 * affected.iter().filter(|one| has_other_fault(one)).count() > affected.len();
            let is_accepted = accepted.contains(case.node) && case.standing != Standing::Sound;
            let suspicion = case
                .suspicion
                .as_ref()
                .filter(|_| !is_explained && !is_accepted);
            memory.set_suspicion(case.node, case.symptom, suspicion.cloned());
            let may_learn = !suspicion.is_some_and(Suspicion::stops_learning);
            for &(index, trials) in &case.trials {
                lessons[index][case.symptom as usize] = may_learn.then_some((trials, is_accepted));
                keeps_its_path[index] |= case.symptom == Symptom::Slow && !may_learn;
            }
        }
        for (index, witness) in self
            .witnesses
            .iter()
            .enumerate()
            .filter(|(_, one)| !has_other_fault(one))
        {
            let usual = memory
                .usual
                .entry(witness.point.clone())
                .or_insert_with(|| Usual::at(witness.node, self.time));
            for (symptom, lesson) in Symptom::ALL.into_iter().zip(lessons[index]) {
                if let Some((trials, is_accepted)) = lesson {
                    usual.learn(symptom, trials, is_accepted);
                }
            }
            if witness.reading.is_answered() && !keeps_its_path[index] {
                let is_accepted = accepted.contains(witness.accused_of(Symptom::Slow));
                usual.learn_path(witness.node, witness.reading.rtt(), self.time, is_accepted);
            }
        }
        let presence = self
            .presence
            .iter()
            .filter(|(node, _)| !accepted.contains(*node));
        memory.presence = presence
            .map(|(&node, presence)| (node.to_owned(), presence.clone()))
            .collect();
        memory
    }
}

impl Case<'_> {
    pub(super) fn tally(&self) -> Tally {
        self.trials.iter().map(|(_, trials)| *trials).sum()
    }
}
