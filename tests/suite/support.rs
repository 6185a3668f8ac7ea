//! Checks and set-ups that several tests share.

use std::{fs, path::PathBuf, process::Command, thread};

use hotkeys_tests::{Child, Client, Server, Value, encode, output_of, wait_until};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

/// A key with a terminal escape, a line end, quotes, a backslash and invalid UTF-8, and its text.
pub const HOSTILE_KEY: &[u8] = b"ev\x1b[2Jil\r\n\"k\"\\\xff";
pub const HOSTILE_TEXT: &str = r#"ev\x1b[2Jil\x0d\x0a"k"\\\xff"#;

/// Runs a command that must fail with one line, which holds each of `words`: the cause and the cure.
#[track_caller]
pub fn assert_refuses(command: &mut Command, words: &[&str]) -> String {
    let log = tempfile::NamedTempFile::new().unwrap();
    let mut child = Child::spawn(command, log.path());
    let (status, message) = (child.wait(), child.log());
    assert_eq!((status.code(), message.lines().count()), (Some(1), 1), "{message}");
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
    message
}

#[track_caller]
pub fn assert_within(percent: u64, found: u64, expected: u64) {
    assert!(found.abs_diff(expected) * 100 <= expected * percent, "{found} is not near {expected}");
}

/// Pipelines one command, and returns all its bytes.
pub fn repeat(client: &mut Client, line: &str, times: usize) -> u64 {
    let request = encode(&line.split(' ').collect::<Vec<_>>());
    client.pipeline(std::iter::repeat_n(request, times)).iter().sum()
}

/// `command`, run by `wrapper`.
pub fn under(wrapper: &str, command: &Command) -> Command {
    let mut words = wrapper.split_whitespace();
    let mut wrapped = Command::new(words.next().unwrap());
    wrapped.args(words).arg(command.get_program()).args(command.get_args());
    wrapped
}

pub fn words(line: &str) -> Vec<String> {
    line.split_whitespace().map(String::from).collect()
}

/// Runs `work` on a thread whose children meet `action` when they make one of `calls`.
pub fn with_seccomp<T: Send>(
    calls: &[i64],
    action: SeccompAction,
    work: impl FnOnce() -> T + Send,
) -> T {
    let rules = calls.iter().map(|&call| (call, Vec::new())).collect();
    let filter = SeccompFilter::new(
        rules,
        SeccompAction::Allow,
        action,
        std::env::consts::ARCH.try_into().unwrap(),
    )
    .unwrap();
    let program = BpfProgram::try_from(filter).unwrap();
    thread::scope(|scope| {
        let confined = scope.spawn(|| {
            seccompiler::apply_filter(&program).unwrap();
            work()
        });
        confined.join().unwrap()
    })
}

/// Runs a shell script with tracefs on `/sys/kernel/tracing`, in a mount namespace of its own.
pub fn with_tracefs(script: &str) -> Command {
    let mut command = Command::new("unshare");
    let script = format!(
        "mountpoint -q /sys/kernel/tracing || mount -t tracefs none /sys/kernel/tracing; {script}"
    );
    command.args(["-m", "sh", "-c", &script]);
    command
}

/// The uprobe definitions that the daemon with this pid has made.
pub fn definitions_of(pid: u32) -> usize {
    let all = output_of(&mut with_tracefs("cat /sys/kernel/tracing/uprobe_events"));
    all.lines().filter(|line| line.contains(&format!(":hotkeys_{pid}_"))).count()
}

pub fn await_blocked(client: &mut Client, count: u64) {
    wait_until("clients to block", || client.number("blocked_clients") == count);
}

pub fn write_file(server: &Server, name: &str, contents: impl AsRef<[u8]>) -> String {
    let path: PathBuf = server.path(name);
    fs::write(&path, contents).unwrap();
    path.display().to_string()
}

/// A list of names and counts, as in `HOTKEYS DETAIL`.
pub fn counts(list: &Value) -> Vec<(String, u64)> {
    list.pairs().map(|(name, count)| (name.text(), count.integer())).collect()
}

pub fn named(pairs: &[(&str, u64)]) -> Vec<(String, u64)> {
    pairs.iter().map(|&(name, count)| (name.to_owned(), count)).collect()
}
