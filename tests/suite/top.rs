//! `hotkeys top`, in a real terminal.

use std::{process::Command, thread, time::Duration};

use hotkeys_tests::{
    Build, Client, Cluster, Rig, Server, hotkeys, hotkeys_binary, output_of, wait_for, wait_until,
};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::{HOSTILE_KEY, HOSTILE_TEXT, assert_refuses, repeat};

/// A tmux server of its own, with one window.
struct Terminal(TempDir);

impl Terminal {
    fn run(arguments: &str, columns: u16, rows: u16) -> Self {
        let terminal = Self(tempfile::tempdir().unwrap());
        let script = format!(
            "echo before; {} top {arguments}; echo \"exit $?\"; sleep 100",
            hotkeys_binary().display()
        );
        output_of(terminal.tmux(&format!("new-session -d -x {columns} -y {rows}")).arg(script));
        terminal
    }

    fn tmux(&self, words: &str) -> Command {
        let mut tmux = Command::new("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S"])
            .arg(self.0.path().join("socket"))
            .args(words.split(' '));
        tmux
    }

    fn press(&self, keys: &str) {
        output_of(&mut self.tmux(&format!("send-keys {keys}")));
    }

    fn screen(&self) -> Vec<String> {
        output_of(&mut self.tmux("capture-pane -p")).lines().map(String::from).collect()
    }

    /// Runs `traffic` until the screen has each text on the line given with it.
    fn expect(&self, texts: &[(usize, &str)], traffic: &mut dyn FnMut()) -> Vec<String> {
        wait_for(&format!("{texts:?}"), || {
            traffic();
            let screen = self.screen();
            texts.iter().all(|&(line, text)| screen[line].contains(text)).then_some(screen)
        })
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("{}", self.screen().join("\n"));
        }
        output_of(&mut self.tmux("kill-server"));
    }
}

/// A different key leads by each metric.
fn traffic(client: &mut Client) {
    client.call(&["EVAL", "for i = 1, 1e6 do end", "1", "slow"]);
    client.call(&["SET", "large", &"v".repeat(10_000)]);
    repeat(client, "GET user:1", 9);
    (0..3).for_each(|_| drop(client.call(&[b"GET", HOSTILE_KEY])));
    thread::sleep(Duration::from_millis(30));
}

#[test]
fn every_key_of_the_view_works_at_80_by_24() {
    let server = Server::start(Build::DEBIAN, "");
    let mut client = server.client();
    let traffic = &mut || traffic(&mut client);
    let top = Terminal::run(&format!("--pid {}", server.child.pid()), 80, 24);
    let header =
        [(0, "Redis"), (1, "sampling every command, overhead"), (2, "% busy █"), (23, "q quit")];
    top.expect(
        &[&header[..], &[(3, "█ key slow"), (4, "The server is"), (9, "KEY by CPU"), (10, "slow")]]
            .concat(),
        traffic,
    );

    top.press("b");
    top.expect(&[(9, "KEY by bytes"), (10, "large"), (22, "of all commands' bytes")], traffic);
    top.press("n");
    top.expect(&[(9, "KEY by calls"), (10, "user:1"), (11, r"ev\x1b[2Jil")], traffic);
    top.press("Down Enter");
    let detail = [
        (13, HOSTILE_TEXT),
        (14, "commands  get"),
        (16, "127.0.0.1:"),
        (18, "█"),
        (21, "calls over"),
    ];
    top.expect(&[&header[..], &detail].concat(), traffic);
    top.press("Enter f");
    top.expect(&[(9, "FAMILY by calls"), (10, "user:*")], traffic);
    for (keys, title, first) in [
        ("4", "COMMAND by calls", "get"),
        ("7", "CLIENT by calls", "127.0.0.1"),
        ("Tab", "CAUSE", "key slow"),
    ] {
        top.press(keys);
        top.expect(&[(9, title), (10, first)], traffic);
    }

    top.press("p");
    let paused = top.expect(&[(1, "PAUSED")], traffic);
    thread::sleep(Duration::from_millis(2200));
    assert_eq!(top.screen()[2..], paused[2..]);
    top.press("q");
    top.expect(&[(0, "before"), (1, "exit 0")], &mut || ());
    assert_eq!(server.patched_bytes(), 0);
}

#[test]
fn several_nodes_are_named_and_one_that_goes_down_is_shown_so() {
    let mut rigs = Cluster::start(Build::DEBIAN).nodes.map(|node| Rig::around(node, ""));
    let addresses = rigs.each_ref().map(|rig| rig.daemon.address.clone());
    let [first, _, third] = &mut rigs;
    let traffic = &mut || drop(first.client.run("GET b"));
    let top = Terminal::run(&format!("--endpoint {}", addresses.join(" --endpoint ")), 120, 40);
    top.expect(&[(0, "3 of 3 nodes up"), (8, "NODE"), (9, &addresses[0])], traffic);

    third.daemon.child.signal(Signal::STOP);
    top.expect(
        &[(0, "2 of 3 nodes up"), (2, &format!("{} DOWN", addresses[2])), (10, &addresses[0])],
        traffic,
    );
    third.daemon.child.signal(Signal::CONT);
    top.expect(&[(0, "3 of 3 nodes up")], traffic);

    output_of(&mut top.tmux("resize-window -x 10 -y 3"));
    top.press("Enter");
    thread::sleep(Duration::from_millis(300));
    output_of(&mut top.tmux("resize-window -x 80 -y 24"));
    top.expect(&[(0, "nodes up"), (23, "q quit")], traffic);
    top.press("C-c");
    wait_for("top to exit", || top.screen().iter().find(|line| *line == "exit 0").cloned());
}

#[test]
fn when_the_terminal_hangs_up_it_leaves_and_takes_its_probes() {
    let server = Server::start(Build::DEBIAN, "");
    let top = Terminal::run(&format!("--pid {}", server.child.pid()), 80, 24);
    top.expect(&[(0, "Redis")], &mut || ());
    drop(top);
    let mut client = server.client();
    wait_until("top to leave", || client.number("connected_clients") == 1);
    // Its connection may close before the kernel has taken them out.
    wait_until("the probes to leave", || server.patched_bytes() == 0);
}

#[test]
fn without_a_terminal_it_points_to_report() {
    assert_refuses(&mut hotkeys("top"), &["needs a terminal", "hotkeys report"]);
}
