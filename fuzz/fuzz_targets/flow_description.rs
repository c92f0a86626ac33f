#![no_main]

use kedge_fuzz::pfcp::flow_description;

libfuzzer_sys::fuzz_target!(|text: &str| {
    flow_description(text);
    flow_description(&format!("permit out 6 from {text}"));
    flow_description(&format!("permit in ip from 10.0.0.0/8 1-2,3 to {text}"));
});
