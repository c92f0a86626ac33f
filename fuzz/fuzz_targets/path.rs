#![cfg_attr(fuzzing, no_main)]

kedge_fuzz::target!(|input: &[u8]| {
    kedge_fuzz::paths::run(input);
});
