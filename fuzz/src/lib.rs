//! What the fuzz targets run. Each also runs as a short seeded test.

pub mod damage;
pub mod files;
mod frames;
mod node;
pub mod packets;
pub mod paths;
pub mod pfcp;
pub mod requests;
pub mod restconf;

/// Gives libFuzzer its entry. Outside `cargo fuzz` the program tries the files that it is given
/// instead, so an ordinary build need not compile libFuzzer.
#[macro_export]
macro_rules! target {
    ($run:expr) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|input: &[u8]| {
            $run(input);
        });

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            let run = $run;
            for path in std::env::args_os().skip(1) {
                run(&std::fs::read(path)?);
            }
            Ok(())
        }
    };
}
