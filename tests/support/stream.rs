//! One client that appends numbered lines while the test breaks things.

use super::{Cluster, Process, Run, eventually, numbered};

const CHUNK: usize = 500;

/// It is fed in chunks.
pub struct Stream {
    pub client: Process,
    lines: Vec<String>,
    pub fed: usize,
}

impl Stream {
    pub fn start(cluster: &Cluster, player: &str, chunks: usize) -> Stream {
        let client = cluster.client(player, &["append", "--json", "--timeout", "100s"]).start();
        Stream { client, lines: numbered(player, chunks * CHUNK), fed: 0 }
    }

    pub fn feed(&mut self) {
        self.client.feed(&self.lines[self.fed..self.fed + CHUNK]);
        self.fed += CHUNK;
    }

    pub fn wait_for_receipts(&self) {
        eventually("all is acknowledged", || self.client.stdout().lines().count() >= self.fed);
    }

    /// Checks that each line is in the ledger once, in order, and where its receipt says.
    pub fn check(self, ledger: &[String]) {
        let own = ledger.iter().filter(|line| line[..2] == self.lines[0][..2]);
        assert!(own.eq(&self.lines));
        let receipts = self.client.wait().succeeds().json();
        assert_eq!(receipts.len(), self.lines.len());
        for receipt in receipts {
            let [line, position] = ["line", "position"].map(|it| receipt[it].as_u64().unwrap());
            assert_eq!(ledger[position as usize], self.lines[line as usize - 1]);
        }
    }
}
