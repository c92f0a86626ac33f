//! The engine through its public interface, with etherparse as the judge of what it sends.

mod allocation;
mod commits;
mod counting;
mod owners;
mod reference;
mod threads;
