#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    kedge_fuzz::paths::run(input);
});
