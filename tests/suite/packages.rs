//! The product as it is shipped, installed outside the checkout.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use hotkeys_tests::{Build, Client, Daemon, Server, output_of};

use crate::support::with_tracefs;

/// A path that `cargo xtask test` provides.
fn provided(variable: &str) -> PathBuf {
    env::var_os(variable).expect("run `cargo xtask test packages`").into()
}

fn package(extension: &str) -> PathBuf {
    let mut files =
        fs::read_dir(provided("HOTKEYS_PACKAGES")).unwrap().map(|entry| entry.unwrap().path());
    files.find(|file| file.extension().is_some_and(|found| found == extension)).unwrap()
}

fn assert_does_the_main_job(binary: &Path) {
    let server = Server::start(Build::DEBIAN, "");
    let mut serve = Command::new(binary);
    serve.args(["serve", "--listen", "127.0.0.1:0", "--pid", &server.child.pid().to_string()]);
    let daemon = Daemon::attached(serve.current_dir("/").env_clear());
    daemon.client().track("", || server.client().run("GET no")).1.assert_net(&[("no", 26)]);
}

/// With dpkg, but into a folder and a database of the test's own.
fn install_deb() -> tempfile::TempDir {
    let root = tempfile::tempdir().unwrap();
    let database = root.path().join("var/lib/dpkg");
    fs::create_dir_all(database.join("updates")).unwrap();
    fs::write(database.join("status"), "").unwrap();
    let mut dpkg = Command::new("dpkg");
    dpkg.arg("--root").arg(root.path()).args([
        "--log",
        "/dev/null",
        "--force-depends",
        "--install",
    ]);
    output_of(dpkg.arg(package("deb")));
    root
}

#[test]
fn from_the_deb() {
    let root = install_deb();
    let usr = root.path().join("usr");
    assert_does_the_main_job(&usr.join("bin/hotkeys"));
    let page = output_of(
        Command::new("man")
            .arg("-M")
            .arg(usr.join("share/man"))
            .arg("hotkeys-serve")
            .env("LC_ALL", "C"),
    );
    assert!(page.contains("--max-overhead"), "{page}");
    let complete = "source $0; COMP_WORDS=(hotkeys doc); COMP_CWORD=1; _hotkeys hotkeys doc hotkeys; echo $COMPREPLY";
    let completions = usr.join("share/bash-completion/completions/hotkeys");
    assert_eq!(output_of(Command::new("bash").args(["-c", complete]).arg(completions)), "doctor\n");
}

#[test]
fn the_units_command_works_with_the_units_capabilities() {
    let root = install_deb();
    let server = Server::start(Build::DEBIAN, "");
    let unit =
        fs::read_to_string(root.path().join("usr/lib/systemd/system/hotkeys@.service")).unwrap();
    let unit = (unit
        .replace("/usr/bin/hotkeys", &root.path().join("usr/bin/hotkeys").display().to_string()))
    .replace("%i", &server.port.to_string())
    .replace("%t/hotkeys", &server.path("").display().to_string());
    let file = server.path("hotkeys-test.service");
    fs::write(&file, &unit).unwrap();
    let verdict =
        Command::new("systemd-analyze").args(["verify", "--man=no"]).arg(file).output().unwrap();
    assert!(
        verdict.status.success()
            && !String::from_utf8_lossy(&verdict.stderr).contains("hotkeys-test"),
        "{verdict:?}"
    );

    let setting = |name: &str| {
        unit.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('=')).unwrap()
    };
    let capabilities =
        setting("CapabilityBoundingSet").to_lowercase().replace("cap_", "+").replace(' ', ",");
    let script = format!(
        "export {}; exec setpriv --inh-caps -all --bounding-set -all,{capabilities} {}",
        setting("Environment"),
        setting("ExecStart")
    );
    let daemon = Daemon::attached(&mut with_tracefs(&script));
    let mut admin = Client::unix(Path::new(&daemon.address)).unwrap();
    admin.track("", || server.client().run("GET no")).1.assert_net(&[("no", 26)]);
    assert_eq!(admin.info("max_overhead_percent"), "5.00");
}

#[test]
fn from_the_tarball() {
    let root = tempfile::tempdir().unwrap();
    output_of(
        Command::new("tar")
            .args(["--strip-components=1", "-xf"])
            .arg(package("gz"))
            .current_dir(&root),
    );
    assert_does_the_main_job(&root.path().join("bin/hotkeys"));
    for file in [
        "lib/systemd/system/hotkeys@.service",
        "share/man/man1/hotkeys.1.gz",
        "share/zsh/vendor-completions/_hotkeys",
    ] {
        assert!(root.path().join(file).is_file(), "{file}");
    }
}

#[test]
fn by_cargo_install_from_git() {
    assert_does_the_main_job(&provided("HOTKEYS_INSTALLED"));
}
