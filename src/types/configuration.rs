//! Who takes part, with what share, under which rules.

use std::io::{self, Read, Write};

use borsh::{BorshDeserialize, BorshSerialize};

use super::batch::Quota;
use super::chain::Tip;
use super::change::{Assurance, Change};
use super::crypto::{Hash, LinkKey, PublicKey};
use super::ids::{AuditorId, Incarnation, LedgerId, PlayerId};
use super::invalid::{Invalid, require};
use super::level::{LaterLevel, Level};

pub const MAX_MEMBERS: usize = 64;
/// Past and present players together.
pub const MAX_ROSTER: usize = 1024;
pub const MAX_AUDITORS: usize = 16;
pub const MAX_WINDOW: u16 = 128;
/// A player's pace is the part of its nominal quota that it may use, in sixteenths.
pub const FULL_PACE: u8 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum CommitRule {
    TwoRound,
    ThreeRound,
}

impl CommitRule {
    pub fn name(self) -> &'static str {
        match self {
            CommitRule::TwoRound => "two-round",
            CommitRule::ThreeRound => "three-round",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Standing {
    Member,
    /// Proved to have cheated, but a member until the committee has room to expel it.
    Convicted,
    /// Admitted by the authority, and seated once it has caught up.
    Candidate,
    /// Left, or held the ledger up. It is seated again once it has caught up and is prompt.
    Suspended,
    Expelled,
    Removed,
}

impl Standing {
    pub fn name(self) -> &'static str {
        match self {
            Standing::Member => "member",
            Standing::Convicted => "convicted",
            Standing::Candidate => "candidate",
            Standing::Suspended => "suspended",
            Standing::Expelled => "expelled",
            Standing::Removed => "removed",
        }
    }

    pub fn is_seated(self) -> bool {
        matches!(self, Standing::Member | Standing::Convicted)
    }

    pub fn awaits_seat(self) -> bool {
        matches!(self, Standing::Candidate | Standing::Suspended)
    }

    pub fn is_gone(self) -> bool {
        matches!(self, Standing::Expelled | Standing::Removed)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Player {
    pub name: String,
    pub key: PublicKey,
    pub incarnation: Incarnation,
    pub standing: Standing,
    pub nominal: Quota,
    pub pace: u8,
}

impl Player {
    pub fn member(
        name: String,
        key: PublicKey,
        incarnation: Incarnation,
        nominal: Quota,
    ) -> Player {
        Player { name, key, incarnation, standing: Standing::Member, nominal, pace: FULL_PACE }
    }

    /// The quota in force.
    pub fn quota(&self) -> Quota {
        self.nominal.scaled(self.pace.into(), FULL_PACE.into())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Auditor {
    pub name: String,
    pub key: PublicKey,
}

/// The auditors, and how many of them speak for the master.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Master {
    pub auditors: Vec<Auditor>,
    /// How many auditors may be byzantine.
    pub t: u16,
    /// The paper's setting: t+1 signatures suffice, which is safe only while Δ holds.
    pub trusts_delta: bool,
}

impl Master {
    /// How many auditors' signatures are the master's.
    ///
    /// Departure: the paper's t+1 of 2t+1 can sign two successors when Δ fails. Two sets of more
    /// than (m+t)/2 share a correct auditor.
    pub fn quorum(&self) -> usize {
        let t = usize::from(self.t);
        if self.trusts_delta { t + 1 } else { (self.auditors.len() + t) / 2 + 1 }
    }

    pub fn ids(&self) -> impl Iterator<Item = AuditorId> + use<> {
        (0..self.auditors.len() as u16).map(AuditorId)
    }

    pub fn key(&self, auditor: AuditorId) -> Result<&PublicKey, Invalid> {
        let listed = self.auditors.get(usize::from(auditor.0));
        listed.map(|auditor| &auditor.key).ok_or(Invalid("the signer is not an auditor"))
    }

    pub fn auditor_at(&self, link: &LinkKey) -> Option<AuditorId> {
        self.ids().zip(&self.auditors).find(|(_, it)| it.key.link == *link).map(|(id, _)| id)
    }

    pub fn has(&self, name: &str) -> bool {
        self.auditors.iter().any(|auditor| auditor.name == name)
    }

    pub fn names(&self) -> String {
        self.auditors.iter().map(|it| it.name.as_str()).collect::<Vec<_>>().join(", ")
    }

    fn check(&self) -> Result<(), Invalid> {
        let (m, t) = (self.auditors.len(), usize::from(self.t));
        require((1..=MAX_AUDITORS).contains(&m), "there must be 1 to 16 auditors")?;
        require(m > 2 * t, "tolerating t byzantine auditors takes at least 2t+1 of them")?;
        require(
            self.quorum() + t <= m,
            "the auditors' quorum cannot be met without the t byzantine ones: it takes 3t+1 auditors",
        )
    }
}

/// Who takes part, with what share and under which rules, from `base` until the master closes it.
///
/// Each configuration names its parent's hash, so whoever trusts the first can verify all the rest.
/// Addresses and tuning are outside it, since safety does not rest on them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Configuration {
    pub ledger: LedgerId,
    pub number: u64,
    /// All zeros in the first configuration.
    pub parent: Hash,
    /// Everyone who is or was a player, indexed by `PlayerId`.
    pub players: Vec<Player>,
    pub f: u16,
    /// How many epochs a member may propose past its last commit.
    pub window: u16,
    pub level: Level,
    pub preferred_rule: CommitRule,
    pub master: Master,
    pub authority: PublicKey,
    pub last_order: u64,
    /// Where the parent closed.
    pub base: Tip,
    /// What sets this configuration apart from its parent.
    pub changes: Vec<Change>,
}

/// The fields in order, but without the level at level 1. A higher level stands where a reader of
/// level 1 expects the commit rule, which is 0 or 1, so that it cannot misread what follows.
impl BorshSerialize for Configuration {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        (self.ledger, self.number, self.parent, &self.players, self.f, self.window)
            .serialize(out)?;
        if self.level > Level::ONE {
            self.level.serialize(out)?;
        }
        (self.preferred_rule, &self.master, self.authority, self.last_order).serialize(out)?;
        (self.base, &self.changes).serialize(out)
    }
}

impl BorshDeserialize for Configuration {
    fn deserialize_reader<R: Read>(input: &mut R) -> io::Result<Configuration> {
        let (ledger, number, parent, players, f, window) =
            BorshDeserialize::deserialize_reader(input)?;
        let (level, preferred_rule) = match u8::deserialize_reader(input)? {
            rule @ 0..=1 => (Level::ONE, borsh::from_slice(&[rule])?),
            level if Level(level).is_known() => {
                (Level(level), CommitRule::deserialize_reader(input)?)
            }
            level => {
                return Err(io::Error::new(io::ErrorKind::InvalidData, LaterLevel(Level(level))));
            }
        };
        let (master, authority, last_order, base, changes) =
            BorshDeserialize::deserialize_reader(input)?;
        Ok(Configuration {
            ledger,
            number,
            parent,
            players,
            f,
            window,
            level,
            preferred_rule,
            master,
            authority,
            last_order,
            base,
            changes,
        })
    }
}

/// Names go into file names, logs and shell commands, so they hold nothing that needs quoting.
pub fn check_name(name: &str) -> Result<(), Invalid> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    require(
        plain && (1..=32).contains(&name.len()) && !name.starts_with('-'),
        "a name is 1 to 32 letters, digits, '_' or '-', and does not start with '-'",
    )
}

impl Configuration {
    /// At level 1.
    pub fn first(
        ledger: LedgerId,
        players: Vec<Player>,
        f: u16,
        window: u16,
        preferred_rule: CommitRule,
        master: Master,
        authority: PublicKey,
    ) -> Configuration {
        Configuration {
            ledger,
            number: 0,
            parent: Hash::default(),
            players,
            f,
            window,
            level: Level::ONE,
            preferred_rule,
            master,
            authority,
            last_order: 0,
            base: Tip::origin(ledger),
            changes: Vec::new(),
        }
    }

    pub fn roster(&self) -> impl Iterator<Item = (PlayerId, &Player)> {
        self.players.iter().enumerate().map(|(index, player)| (PlayerId(index as u16), player))
    }

    pub fn player(&self, id: PlayerId) -> Option<&Player> {
        self.players.get(usize::from(id.0))
    }

    /// A player's name, for messages.
    pub fn name(&self, id: PlayerId) -> &str {
        self.player(id).map_or("an unknown player", |player| &player.name)
    }

    pub fn names(&self, players: &[PlayerId]) -> String {
        players.iter().map(|player| self.name(*player)).collect::<Vec<_>>().join(", ")
    }

    /// A sentence for each of its changes, or one that says that there are none.
    pub fn reasons(&self) -> Vec<String> {
        match self.changes.is_empty() {
            true => vec!["the master's findings were valid, but changed no seat".to_owned()],
            false => self.changes.iter().map(|change| self.explain(change)).collect(),
        }
    }

    /// A sentence without its full stop, for one of this configuration's changes.
    pub fn explain(&self, change: &Change) -> String {
        let name = |player| self.name(player);
        match *change {
            Change::Convicted(player, offence) => format!("{} {offence}", name(player)),
            Change::Expelled(player) => format!("{} was expelled", name(player)),
            Change::Suspended { player, epoch, owed } => format!(
                "{} was suspended: it did not answer the master's demand for its {owed} of epoch {epoch}",
                name(player)
            ),
            Change::Seated(player) => format!("{} caught up and took its seat", name(player)),
            Change::Paced { player, pace: FULL_PACE } => {
                format!("{} got its full share back", name(player))
            }
            Change::Paced { player, pace } => {
                format!(
                    "{} was timed as slow, and has {pace}/{FULL_PACE} of its share",
                    name(player)
                )
            }
            Change::Rejoined(player) => format!("{} rejoined with a new disk", name(player)),
            Change::Admitted(player) => format!("the authority admitted {}", name(player)),
            Change::Removed(player) => format!("the authority removed {}", name(player)),
            Change::SharesSet => "the authority set new shares".to_owned(),
            Change::KeyChanged(player) => {
                format!("the authority changed the key of {}", name(player))
            }
            Change::Unseated { player, cause } => {
                format!("{} was suspended without blame: {cause}", name(player))
            }
            Change::LevelRaised(level) => {
                format!("the authority raised the format level to {level}")
            }
            Change::TermsSet => format!(
                "the authority set f = {}, a window of {} and the commit rule {}",
                self.f,
                self.window,
                self.preferred_rule.name()
            ),
            Change::MasterSet => format!(
                "the authority set the auditors and their keys: {}, with t = {}",
                self.master.names(),
                self.master.t
            ),
            Change::AuthorityChanged => "the authority replaced its own key".to_owned(),
            Change::Recovered(assurance) => format!(
                "the authority recovered the ledger at position {} {assurance}",
                self.base.length
            ),
            Change::Trusted(player) => format!("it trusted the disk of {}", name(player)),
        }
    }

    /// None unless this configuration began with a recovery.
    pub fn recovery(&self) -> Option<Assurance> {
        self.changes.iter().find_map(|change| match change {
            Change::Recovered(assurance) => Some(*assurance),
            _ => None,
        })
    }

    /// Whether the master did not sign this configuration itself, but takes it over from another
    /// master or from the authority.
    pub fn is_handed_over(&self) -> bool {
        self.changes.iter().any(|it| matches!(it, Change::MasterSet | Change::Recovered(_)))
    }

    pub fn player_named(&self, name: &str) -> Option<PlayerId> {
        self.roster().find(|(_, player)| player.name == name).map(|(id, _)| id)
    }

    pub fn player_at(&self, link: &LinkKey) -> Option<PlayerId> {
        self.roster().find(|(_, player)| player.key.link == *link).map(|(id, _)| id)
    }

    pub fn seated(&self) -> usize {
        self.players.iter().filter(|player| player.standing.is_seated()).count()
    }

    /// The smallest committee that is safe.
    pub fn min_members(&self) -> usize {
        2 * usize::from(self.f) + 1
    }

    pub fn check(&self) -> Result<(), Invalid> {
        require(self.players.len() <= MAX_ROSTER, "a ledger has at most 1,024 players, ever")?;
        require(self.seated() <= MAX_MEMBERS, "a committee has at most 64 members")?;
        require(self.seated() >= self.min_members(), "a committee needs at least 2f+1 members")?;
        require((1..=MAX_WINDOW).contains(&self.window), "the window is 1 to 128 epochs")?;
        require(self.level.is_known(), "that format level needs a later release")?;
        self.master.check()?;
        for player in &self.players {
            require(
                player.nominal.is_legal(),
                "a quota is 1 to 32,768 transactions, 64 KiB to 4 MiB",
            )?;
            require((1..=FULL_PACE).contains(&player.pace), "a pace is 1 to 16 sixteenths")?;
        }
        let players = self.players.iter().map(|player| (&player.name, &player.key));
        let auditors = self.master.auditors.iter().map(|auditor| (&auditor.name, &auditor.key));
        let everyone: Vec<_> = players.chain(auditors).collect();
        for (index, (name, key)) in everyone.iter().enumerate() {
            check_name(name)?;
            require(!key.overlaps(&self.authority), "the authority's key is also a participant's")?;
            for (other_name, other_key) in &everyone[..index] {
                require(name != other_name, "two participants have the same name")?;
                require(!key.overlaps(other_key), "two participants have the same key")?;
            }
        }
        Ok(())
    }
}
