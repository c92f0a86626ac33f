use super::*;

fn capture(frames: &[Vec<u8>]) -> Vec<u8> {
    let header = [0xa1b2_c3d4_u32, 0x0004_0002, 0, 0, 65_535, 1];
    let mut file = header.map(u32::to_le_bytes).concat();
    for frame in frames {
        let length = frame.len() as u32;
        file.extend([0, 0, length, length].map(u32::to_le_bytes).concat());
        file.extend(frame);
    }
    file
}

#[test]
fn frames_pass_from_file_to_file_and_oversized_ones_are_counted() {
    let folder = tempfile::tempdir().unwrap();
    let (input, output) = (folder.path().join("in"), folder.path().join("out"));
    fs::write(
        &input,
        capture(&[vec![1; 60], vec![2; 5000], vec![3; 2048]]),
    )
    .unwrap();
    let pool = pool();
    let name = format!(
        "net_pcap0,rx_pcap={},tx_pcap={}",
        input.display(),
        output.display()
    );
    let mut device = start(&name, &OPTIONS, pool).unwrap();
    assert_eq!((device.rx.len(), device.tx.len()), (1, 1));

    let mut burst = Burst::new();
    device.rx[0].receive(&mut burst);
    let frames: Vec<_> = burst.iter().map(Mbuf::bytes).collect();
    assert_eq!(frames, [&[1; 60][..], &[3; 2048]]);
    let losses = device.port.losses();
    assert_eq!((losses.oversized, losses.oversized_bytes), (1, 5000));

    burst[1].reframe(0, 100, 0).unwrap();
    device.tx[0].transmit(&mut burst);
    drop(device);
    let written = fs::read(output).unwrap();
    assert_eq!(written.len(), 24 + 16 + 60 + 16 + 100);
    assert!(written.ends_with(&[3; 100]));
    assert_eq!(pool.available(), BUFFERS);
}

#[test]
fn a_failure_is_one_line_with_its_cause() {
    let error = start("net_pcap1,rx_pcap=/absent.pcap", &OPTIONS, pool())
        .err()
        .unwrap();
    let message = error.to_string();
    assert!(message.starts_with("cannot open net_pcap1 ("), "{message}");
    assert!(
        message.contains("/absent.pcap") && !message.contains('\n'),
        "{message}"
    );
}
