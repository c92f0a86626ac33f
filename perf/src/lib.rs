//! What the benchmarks share.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use pipeline_spec::{Interface, Mac, Node, Port, PortId};

/// Runs `command`, and gives its standard output.
pub fn output(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = (command.output()).with_context(|| format!("cannot run {name}"))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{name} failed: {errors}");
    Ok(String::from_utf8(output.stdout)?)
}

/// Builds `peers/<name>.c` against the system's DPDK, and puts it beside this program.
pub fn build_peer(name: &str) -> Result<PathBuf> {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("peers/{name}.c"));
    let program = std::env::current_exe()?.with_file_name(name);
    let flags = output(Command::new("pkg-config").args(["--cflags", "--libs", "libdpdk"]))?;
    let mut compiler = Command::new("cc");
    compiler.args(["-O3", "-Wall", "-o"]).arg(&program);
    output(compiler.arg(source).args(flags.split_whitespace()))?;
    Ok(program)
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// One link, at 192.0.2.1.
pub fn node() -> Result<Node> {
    Ok(Node {
        ports: vec![Port {
            name: "link".into(),
            mac: Mac([2, 0, 0, 0, 0, 1]),
            speed: None,
        }],
        interfaces: vec![Interface {
            name: "link".into(),
            port: PortId(0),
            vlans: Vec::new(),
            addresses: vec!["192.0.2.1/24".parse()?],
            mtu: 1500,
            proxied: Vec::new(),
        }],
        ..Node::default()
    })
}
