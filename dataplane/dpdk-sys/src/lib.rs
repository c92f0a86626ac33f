//! Raw bindings to the part of the system's DPDK that kedge uses. `shim.h` lists the additions.

#![allow(unsafe_code, non_camel_case_types, non_upper_case_globals)]
#![allow(clippy::all, clippy::undocumented_unsafe_blocks)]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
