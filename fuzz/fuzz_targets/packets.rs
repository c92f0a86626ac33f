#![cfg_attr(fuzzing, no_main)]

use std::cell::RefCell;

use kedge_fuzz::packets::Target;

thread_local!(static TARGET: RefCell<Target> = RefCell::new(Target::new()));

kedge_fuzz::target!(|input: &[u8]| TARGET.with_borrow_mut(|target| target.run(input)));
