#![cfg_attr(fuzzing, no_main)]

use std::cell::RefCell;

use kedge_fuzz::damage::patched;
use kedge_fuzz::pfcp::{Target, rules};

thread_local!(static TARGET: RefCell<Target> = RefCell::new(Target::new()));

// The first byte chooses: the rest as it is, or as damage to a valid request, or after one.
kedge_fuzz::target!(|input: &[u8]| {
    if let Some((&choice, rest)) = input.split_first() {
        let valid = rules(choice & 4 != 0);
        let bytes = match choice % 4 {
            0 => rest.to_vec(),
            1 => [&valid, rest].concat(),
            _ => patched(&valid, rest),
        };
        TARGET.with_borrow_mut(|target| target.run(&bytes));
    }
});
