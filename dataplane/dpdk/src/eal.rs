//! DPDK's environment abstraction layer.

use std::ffi::{CString, c_char, c_int};
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering};

use dpdk_sys as sys;

use crate::error::last_errno;
use crate::{DeviceName, Error, Memory, NumaNode, log, tap};

#[derive(Clone, Debug)]
pub struct EalOptions<'a> {
    /// The cores on which the calling thread and DPDK's own threads may run.
    pub cores: &'a [usize],
    /// Those on PCI must be known now, because they decide how memory is mapped.
    pub devices: &'a [DeviceName],
    pub memory: Memory,
    pub extra_arguments: &'a [String],
}

/// Proof that EAL has started. It stays up until the process ends.
#[derive(Clone, Copy, Debug)]
pub struct Eal(());

impl EalOptions<'_> {
    fn arguments(&self) -> Vec<String> {
        let cores: Vec<_> = self.cores.iter().map(usize::to_string).collect();
        let mut arguments = vec!["kedge".into(), format!("--lcores=0@({})", cores.join(","))];
        // Neither form leaves a lock or a file under a shared name, so instances do not collide.
        // DPDK numbers the telemetry sockets by itself.
        match self.memory {
            Memory::HugePages => arguments.push("--in-memory".into()),
            Memory::SmallPages(bytes) => arguments.extend([
                "--no-huge".into(),
                "--no-shconf".into(),
                format!("-m{}", bytes.div_ceil(1 << 20)),
            ]),
        }
        let pci = self.devices.iter().filter(|device| device.is_pci());
        let allowed: Vec<_> = pci.map(|device| format!("--allow={device}")).collect();
        if allowed.is_empty() {
            arguments.push("--no-pci".into());
        }
        arguments.extend(allowed);
        arguments.extend_from_slice(self.extra_arguments);
        arguments
    }
}

impl Eal {
    pub fn start(options: &EalOptions) -> Result<Self, Error> {
        static STARTED: AtomicBool = AtomicBool::new(false);

        for device in options.devices.iter().filter(|device| device.is_pci()) {
            if !device.pci_folder().exists() {
                return Err(Error(format!(
                    "this host has no PCI device {}. `lspci -D` lists those that it has.",
                    device.name()
                )));
            }
        }
        let arguments = options.arguments();
        tracing::debug!("EAL arguments: {arguments:?}");
        // EAL keeps pointers into its arguments, so they are never freed.
        let pointers: Result<Vec<*mut c_char>, _> = arguments
            .into_iter()
            .map(|argument| CString::new(argument).map(CString::into_raw))
            .collect();
        let mut pointers = pointers.map_err(|_| Error("an EAL argument holds a NUL".into()))?;
        let count = pointers.len() as c_int;
        pointers.push(std::ptr::null_mut());

        if STARTED.swap(true, Ordering::Relaxed) {
            return Err(Error("DPDK starts only once in a process".into()));
        }
        tap::deny_signals();
        // SAFETY: These are `count` C strings and a null, and this is the only call.
        let parsed =
            log::capture(|| unsafe { sys::rte_eal_init(count, pointers.leak().as_mut_ptr()) })
                .map_err(|error| Error(format!("cannot capture DPDK's output: {error}")))?;
        if parsed < 0 {
            let remedy = match options.memory {
                _ if log::has_complained_of("TELEMETRY") => {
                    "Set RUNTIME_DIRECTORY to a writable folder with a short path, or set \
                     eal = [\"--no-telemetry\"] in [dpdk]."
                }
                _ if !options.extra_arguments.is_empty() => "Check the arguments in [dpdk] eal.",
                Memory::HugePages => "Run as root, or set eal = [\"--no-huge\"] in [dpdk].",
                Memory::SmallPages(_) => "Free some memory, or lower mbufs in [dpdk].",
            };
            return Err(Error::explained("DPDK did not start", last_errno(), remedy));
        }
        if parsed + 1 < count {
            let message = "[dpdk] eal holds a word that is neither an option nor its value";
            return Err(Error(message.into()));
        }
        Ok(Self(()))
    }

    /// Gives the calling thread its own cache in each pool. Pin the thread first.
    pub fn register_thread(self) -> Result<Registration, Error> {
        // SAFETY: EAL has started.
        if unsafe { sys::rte_thread_register() } < 0 {
            let failure = "DPDK takes no more threads";
            return Err(Error::explained(
                failure,
                last_errno(),
                "Use fewer workers.",
            ));
        }
        Ok(Registration(PhantomData))
    }
}

/// Stays on the thread that registered.
#[derive(Debug)]
pub struct Registration(PhantomData<*const ()>);

impl Registration {
    pub fn numa_node(&self) -> NumaNode {
        // SAFETY: It reads a thread-local variable.
        NumaNode::from_raw(unsafe { sys::rte_socket_id() } as c_int)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: This thread registered. Without an id it goes on using pools, uncached.
        unsafe { sys::rte_thread_unregister() }
    }
}
