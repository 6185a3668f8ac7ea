//! An OCI image of the static binary and its licences. It has no base, so it needs no registry.

use std::path::Path;

use anyhow::Result;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use xshell::cmd;

use super::{ARCHIVE, VERSION, name_of};
use crate::{host::Host, vm::cross::Arch};

const FILES: [&str; 4] = [
    "usr/bin/hotkeys",
    "usr/share/doc/hotkeys/copyright",
    "usr/share/doc/hotkeys/LICENSE-APACHE",
    "usr/share/doc/hotkeys/LICENSE-MIT",
];

pub fn build(host: &Host, arch: Arch, tree: &Path, archive: &Path) -> Result<()> {
    let shell = &host.shell;
    let layout = tempfile::tempdir()?;
    let _inside = shell.push_dir(layout.path());
    let path = |blob: &Value| {
        format!("blobs/{}", blob["digest"].as_str().unwrap_or_default().replace(':', "/"))
    };
    let store = |kind: &str, bytes: &[u8]| -> Result<Value> {
        let descriptor = json!({
            "mediaType": format!("application/vnd.oci.image.{kind}"),
            "digest": format!("sha256:{:x}", Sha256::digest(bytes)),
            "size": bytes.len(),
        });
        shell.write_file(path(&descriptor), bytes)?;
        Ok(descriptor)
    };

    let files = cmd!(shell, "tar {ARCHIVE...} --mtime=@0 -C {tree} {FILES...}").quiet().output()?;
    let layer = store("layer.v1.tar", &files.stdout)?;
    let config = json!({
        "architecture": name_of(arch),
        "os": "linux",
        "config": {
            "Entrypoint": ["/usr/bin/hotkeys"],
            "Cmd": ["serve", "--all"],
            "Env": ["PATH=/usr/bin"],
            "Labels": {
                "org.opencontainers.image.title": "hotkeys",
                "org.opencontainers.image.version": VERSION,
            },
        },
        "rootfs": {"type": "layers", "diff_ids": [layer["digest"]]},
        "history": [{"created_by": "cargo xtask dist"}],
    });
    let config = store("config.v1+json", config.to_string().as_bytes())?;
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": "application/vnd.oci.image.manifest.v1+json",
        "config": config,
        "layers": [layer],
    });
    let mut manifest = store("manifest.v1+json", manifest.to_string().as_bytes())?;
    let name = format!("localhost/hotkeys:{VERSION}");
    manifest["annotations"] =
        json!({"org.opencontainers.image.ref.name": name, "io.containerd.image.name": name});

    for (file, contents) in [
        ("oci-layout", json!({"imageLayoutVersion": "1.0.0"})),
        ("index.json", json!({"schemaVersion": 2, "manifests": [manifest]})),
        // For `docker load`.
        (
            "manifest.json",
            json!([{"Config": path(&config), "RepoTags": [name], "Layers": [path(&layer)]}]),
        ),
    ] {
        shell.write_file(file, contents.to_string())?;
    }
    let pack =
        cmd!(shell, "tar {ARCHIVE...} --file {archive} blobs index.json manifest.json oci-layout");
    Ok(pack.quiet().run()?)
}
