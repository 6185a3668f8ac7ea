//! Three primaries that share the slots.

use std::ops::RangeInclusive;

use crate::{Build, Server, wait_until};

pub struct Cluster {
    pub nodes: [Server; 3],
}

impl Cluster {
    pub const SLOTS: [RangeInclusive<u16>; 3] = [0..=5460, 5461..=10_922, 10_923..=16_383];

    pub fn start(build: Build) -> Self {
        let nodes = Self::SLOTS.map(|slots| Self::node(build, slots));
        for (epoch, node) in (1..).zip(&nodes) {
            node.client().run(&format!("CLUSTER SET-CONFIG-EPOCH {epoch}"));
        }
        for (node, other) in [(0, 1), (0, 2), (1, 2)] {
            nodes[node].client().run(&format!("CLUSTER MEET 127.0.0.1 {}", nodes[other].port));
        }
        nodes.iter().for_each(Self::await_ok);
        Self { nodes }
    }

    /// A cluster of one node that owns every slot.
    pub fn single(build: Build) -> Server {
        let node = Self::node(build, 0..=16_383);
        Self::await_ok(&node);
        node
    }

    fn node(build: Build, slots: RangeInclusive<u16>) -> Server {
        let node = Server::start(build, "--cluster-enabled yes");
        let slots: Vec<String> = slots.map(|slot| slot.to_string()).collect();
        node.client().run(&format!("CLUSTER ADDSLOTS {}", slots.join(" ")));
        node
    }

    fn await_ok(node: &Server) {
        let mut client = node.client();
        wait_until("the cluster to form", || {
            client.run("CLUSTER INFO").value.text().contains("state:ok")
        });
    }
}
