use super::*;

#[test]
fn reframing_keeps_the_chosen_bytes_with_any_front() {
    let pool = pool();
    let bytes: Vec<u8> = (0..=255).collect();
    for front in [0, 14, 142, 143, 500, 2176 - 200] {
        let mut mbuf = frame(pool, &bytes);
        let reframed = mbuf.reframe(14, 200, front).unwrap();
        assert_eq!(reframed[front..], bytes[14..214], "front {front}");
        assert_eq!(mbuf.bytes().len(), front + 200);
    }
    let mut mbuf = frame(pool, &bytes);
    for (start, length, front) in [
        (57, 200, 0),
        (1, usize::MAX, 0),
        (0, 200, 1977),
        (0, 1, usize::MAX),
    ] {
        assert_eq!(mbuf.reframe(start, length, front), None);
        assert_eq!(mbuf.bytes(), bytes);
    }
}

#[test]
fn a_pool_runs_out_and_fills_again() {
    let pool = pool();
    assert!(pool.allocate(2049).is_none());
    let all: Vec<_> = std::iter::from_fn(|| pool.allocate(2048)).collect();
    assert_eq!((all.len(), pool.available()), (BUFFERS as usize, 0));
    std::thread::spawn(move || {
        let _registration = EAL.register_thread().unwrap();
        drop(all);
    })
    .join()
    .unwrap();
    assert_eq!(pool.available(), BUFFERS);
}

#[test]
fn the_longest_frame_fits() {
    let shape = PoolShape {
        buffers: 3,
        frame: PoolShape::LONGEST_FRAME,
        cached: false,
    };
    let pool = Pool::new(*EAL, shape, NumaNode::ANY).unwrap();
    let mut mbuf = frame(pool, &vec![7; shape.frame.into()]);
    assert_eq!(
        mbuf.reframe(0, shape.frame.into(), 128).unwrap().len(),
        65_535
    );
}
