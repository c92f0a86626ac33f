//! Whether the workers' cores exist, and are theirs alone.

use super::host::Host;
use super::report::Report;
use crate::config::Config;

const SUBJECT: &str = "cores";
const CPUS: &str = "sys/devices/system/cpu";

/// A file in the kernel's form `0-3,8`.
fn cores_in(host: &Host, path: &str) -> Option<Vec<usize>> {
    let mut cores = Vec::new();
    for part in host.read(path)?.split(',').filter(|part| !part.is_empty()) {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        cores.extend((first.parse::<u16>().ok()?..=last.parse().ok()?).map(usize::from));
    }
    Some(cores)
}

fn listed(cores: &[usize]) -> String {
    Vec::from_iter(cores.iter().map(usize::to_string)).join(",")
}

pub fn examine(host: &Host, config: Option<&Config>, report: &mut Report) {
    let Some(mut usable) = cores_in(host, &format!("{CPUS}/online")) else {
        report
            .warning(SUBJECT, format!("/{CPUS}/online cannot be read"))
            .fix("mount -t sysfs sysfs /sys");
        return;
    };
    // A container may have only some of them.
    if let Some(allowed) = cores_in(host, "sys/fs/cgroup/cpuset.cpus.effective") {
        usable.retain(|core| allowed.contains(core));
    }
    let isolated = cores_in(host, &format!("{CPUS}/isolated")).unwrap_or_default();
    let last = usable.iter().rfind(|core| !isolated.contains(core));
    let workers = config.and_then(|own| own.dpdk.workers());
    let workers = workers.unwrap_or_else(|| last.into_iter().copied().collect());

    if let Some(core) = workers.iter().find(|core| !usable.contains(core)) {
        report
            .error(SUBJECT, format!("core {core} is not available"))
            .fix(format!(
                "Choose `workers` in [dpdk] from {}.",
                listed(&usable)
            ));
        return;
    }
    let text = format!(
        "workers on {}, of {} in all",
        listed(&workers),
        usable.len()
    );
    if workers.len() < usable.len() {
        report.ok(SUBJECT, text);
    } else {
        report
            .warning(SUBJECT, text + ", so requests take time from packets")
            .fix("Leave one core out of `workers` in [dpdk], or add a core.");
    }
    let twins = workers.iter().find_map(|core| {
        let mut own = cores_in(
            host,
            &format!("{CPUS}/cpu{core}/topology/thread_siblings_list"),
        )?;
        own.retain(|sibling| workers.contains(sibling));
        (own.len() > 1).then_some(own)
    });
    if let Some(twins) = twins {
        report
            .warning(
                SUBJECT,
                format!("{} are threads of one core", listed(&twins)),
            )
            .fix("Choose `workers` on separate cores. `lscpu -e` lists them.");
    }
    if let Some(config) = config {
        tuning(host, config, &workers, &isolated, report);
    }
}

/// What matters only at the rates of a NIC.
fn tuning(
    host: &Host,
    config: &Config,
    workers: &[usize],
    isolated: &[usize],
    report: &mut Report,
) {
    let devices = config.ports.iter().filter_map(|port| port.device());
    let nics = Vec::from_iter(devices.filter(|device| device.is_pci()));
    if nics.is_empty() {
        return;
    }
    if workers.iter().any(|core| !isolated.contains(core)) {
        let all = listed(workers);
        report
            .warning(
                SUBJECT,
                "the kernel may run other tasks on the workers' cores",
            )
            .fix(format!(
                "Boot with isolcpus={all} nohz_full={all}, and set workers = [{all}] in [dpdk]."
            ));
    }
    for core in workers {
        let file = format!("{CPUS}/cpu{core}/cpufreq/scaling_governor");
        if let Some(governor) = host.read(&file).filter(|own| own != "performance") {
            report
                .warning(SUBJECT, format!("core {core} has the governor {governor}"))
                .fix(format!("echo performance > /{file}"));
        }
    }
    for nic in nics.iter().map(|nic| nic.name()) {
        let node = host.read(&format!("sys/bus/pci/devices/{nic}/numa_node"));
        let file = format!(
            "sys/devices/system/node/node{}/cpulist",
            node.unwrap_or_default()
        );
        let near = cores_in(host, &file).unwrap_or_default();
        if !near.is_empty() && !workers.iter().any(|core| near.contains(core)) {
            report
                .warning(SUBJECT, format!("no worker is on the NUMA node of {nic}"))
                .fix(format!(
                    "Choose `workers` in [dpdk] from {}.",
                    listed(&near)
                ));
        }
    }
}
