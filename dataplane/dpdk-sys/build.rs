//! Finds DPDK through pkg-config, compiles the shim and generates the bindings.

use std::env;
use std::error::Error;
use std::path::PathBuf;
use std::process::Command;

const FUNCTIONS: &[&str] = &[
    "kedge_.*",
    "rte_dev_probe",
    "rte_eal_init",
    "rte_eth_(allmulticast|promiscuous)_enable",
    "rte_eth_dev_(adjust_nb_rx_tx_desc|close|configure|default_mac_addr_set|info_get)",
    "rte_eth_dev_rss_(hash_conf_get|hash_update|reta_query|reta_update)",
    "rte_eth_dev_(set_mtu|socket_id|start|stop)",
    "rte_eth_(macaddr|stats)_get",
    "rte_eth_[rt]x_queue_setup",
    "rte_get_tsc_hz",
    "rte_mempool_avail_count",
    "rte_pktmbuf_pool_create",
    "rte_socket_id",
    "rte_thread_(un)?register",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=src/shim.c");
    println!("cargo::rerun-if-changed=src/shim.h");

    let mut search = pkg_config::Config::new();
    search.atleast_version("22.11").cargo_metadata(false);
    let Ok(dpdk) = search.probe("libdpdk") else {
        println!("cargo::error=DPDK 22.11 or later is missing. On Debian, run `make build`.");
        return Ok(());
    };
    // The pkg-config crate drops `-include` and `-march`, and DPDK's headers need both.
    let program = env::var("PKG_CONFIG").unwrap_or("pkg-config".into());
    let flags = Command::new(program)
        .args(["--cflags", "libdpdk"])
        .output()?;
    let flags = String::from_utf8(flags.stdout)?;

    let mut shim = cc::Build::new();
    for flag in flags.split_whitespace() {
        shim.flag(flag);
    }
    shim.file("src/shim.c").opt_level(3).compile("shim");

    // Drivers are plug-ins that EAL loads, so these few libraries are all that is linked.
    for path in &dpdk.link_paths {
        println!("cargo::rustc-link-search=native={}", path.display());
    }
    for library in &dpdk.libs {
        if let "rte_eal" | "rte_ethdev" | "rte_log" | "rte_mbuf" | "rte_mempool" = &**library {
            println!("cargo::rustc-link-lib={library}");
        }
    }

    bindgen::builder()
        .header("src/shim.h")
        .clang_args(flags.split_whitespace())
        .allowlist_function(FUNCTIONS.join("|"))
        .allowlist_var("KEDGE_.*")
        .opaque_type("rte_mbuf|rte_mempool|rte_device")
        .derive_default(true)
        .generate_comments(false)
        .generate()?
        .write_to_file(PathBuf::from(env::var("OUT_DIR")?).join("bindings.rs"))?;
    Ok(())
}
