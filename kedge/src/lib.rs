//! The readers of the files that the `kedge` command takes. They are a library so that the fuzz
//! targets can call them.

#![forbid(unsafe_code)]

pub mod capture;
pub mod config;
pub mod text;
