#![cfg_attr(fuzzing, no_main)]

use kedge_fuzz::pfcp::flow_description;

kedge_fuzz::target!(|input: &[u8]| {
    let text = input.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    flow_description(text);
    flow_description(&format!("permit out 6 from {text}"));
    flow_description(&format!("permit in ip from 10.0.0.0/8 1-2,3 to {text}"));
});
