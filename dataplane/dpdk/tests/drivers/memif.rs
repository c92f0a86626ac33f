use super::*;

#[test]
fn a_full_ring_leaves_the_rest_with_the_sender_in_order() {
    let pool = pool();
    let socket = format!("socket=kedge-test-{},rsize=4", std::process::id());
    let mut server = start(&format!("net_memif0,role=server,{socket}"), &OPTIONS, pool).unwrap();
    assert!(!server.port.link().up);
    let mut client = start(&format!("net_memif1,role=client,{socket}"), &OPTIONS, pool).unwrap();
    wait_until("the link", || {
        server.port.link().up && client.port.link().up
    });

    let mut sending: Burst = (0..32).map(|number| frame(pool, &[number; 60])).collect();
    client.tx[1].transmit(&mut sending);
    assert_eq!((sending.len(), sending[0].bytes()[0]), (16, 16));

    let (mut burst, mut numbers) = (Burst::new(), Vec::new());
    wait_until("all frames", || {
        server.rx[1].receive(&mut burst);
        numbers.extend(burst.drain(..).map(|frame| frame.bytes()[0]));
        client.tx[1].transmit(&mut sending);
        numbers.len() == 32
    });
    assert_eq!(numbers, Vec::from_iter(0..32));

    drop(client);
    wait_until("the link to go down", || !server.port.link().up);
    drop(server);
    assert_eq!(pool.available(), BUFFERS);
}
