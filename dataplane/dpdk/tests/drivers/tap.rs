use std::net::UdpSocket;
use std::process::Command;

use super::*;

/// Moves this thread, and the programs that it starts, to a new network namespace.
#[allow(unsafe_code)]
fn isolate() {
    LazyLock::force(&EAL);
    // SAFETY: A new network namespace leaves memory and file descriptors alone.
    let result = unsafe { libc::unshare(libc::CLONE_NEWNET) };
    assert_eq!(result, 0, "the tap tests need root");
}

fn ip(arguments: &str) {
    let status = Command::new("ip").args(arguments.split(' ')).status();
    assert!(status.unwrap().success(), "ip {arguments}");
}

#[test]
fn the_kernel_is_a_peer_with_its_own_mac() {
    isolate();
    let pool = pool();
    let mac = [2, 0, 0, 0, 0, 1];
    let options = DeviceOptions {
        mac: Some(mac),
        ..OPTIONS
    };
    let mut device = start("net_tap0,iface=peer,mac=02:00:00:00:00:01", &options, pool).unwrap();
    assert_eq!((device.mac, device.rx.len()), (mac, 2));
    ip("address add 192.0.2.2/24 dev peer");
    ip("neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev peer");

    let socket = UdpSocket::bind("192.0.2.2:7").unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(30)))
        .unwrap();
    socket.send_to(b"kedge", "192.0.2.1:7").unwrap();
    let (mut burst, mut echo) = (Burst::new(), Burst::new());
    wait_until("the datagram", || {
        for queue in &mut device.rx {
            queue.receive(&mut burst);
            echo.extend(
                burst
                    .drain(..)
                    .filter(|frame| frame.bytes().ends_with(b"kedge")),
            );
        }
        !echo.is_empty()
    });
    let bytes = echo[0].bytes_mut();
    assert_ne!(bytes[6..12], mac);
    bytes[..12].rotate_left(6);
    bytes[26..34].rotate_left(4);
    device.tx[0].transmit(&mut echo);
    assert_eq!(socket.recv(&mut [0; 16]).unwrap(), 5);

    let status = fs::read_to_string("/proc/self/status").unwrap();
    let caught = status
        .lines()
        .find_map(|line| line.strip_prefix("SigCgt:\t"))
        .unwrap();
    let real_time = u64::from_str_radix(caught, 16).unwrap() >> (libc::SIGRTMIN() - 1);
    assert_eq!(real_time, 0, "the driver has taken a signal");

    drop(device);
    assert_eq!(pool.available(), BUFFERS);
}

#[test]
fn the_link_follows_the_kernel_and_survives_a_new_name() {
    isolate();
    let device = start("net_tap1,iface=peer", &OPTIONS, pool()).unwrap();
    wait_until("the link", || device.port.link().up);
    ip("link set peer down");
    assert!(!device.port.link().up);
    ip("link set peer name other up");
    assert!(device.port.link().up);
}

#[test]
fn an_mtu_beyond_the_device_is_refused_with_the_limit() {
    isolate();
    let options = DeviceOptions {
        mtu: u16::MAX,
        ..OPTIONS
    };
    let error = start("net_tap2,iface=peer", &options, pool())
        .err()
        .unwrap();
    assert!(
        error
            .to_string()
            .ends_with("at most. Lower the port's mtu."),
        "{error}"
    );
}
